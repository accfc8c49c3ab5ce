# frozen_string_literal: true

# An application with a login, under the policy that `blockaid init` writes for it. A suite sets SETTINGS first.

require "logger"
require "rails"
require "active_record/railtie"
require "active_job/railtie"
require "action_controller/railtie"
require "action_mailer/railtie"
require "action_view/railtie"
require "blockaid-rails"
require "tmpdir"

class LoginSite < Rails::Application
  config.root = Dir.mktmpdir.tap { |folder| at_exit { FileUtils.remove_entry(folder) } }
  config.paths["config/routes.rb"] = File.join(__dir__, "routes.rb")
  config.load_defaults Rails::VERSION::STRING.to_f
  config.eager_load = false
  config.cache_classes = true
  config.logger = Logger.new(nil)
  config.secret_key_base = "made up for the tests"
  config.action_controller.allow_forgery_protection = false
  config.action_mailer.delivery_method = :test
  config.action_mailer.default_options = {from: "site@example.com"}
  config.action_mailer.default_url_options = {host: "www.example.com"}
  config.active_job.queue_adapter = :test
  config.action_dispatch.show_exceptions = Rails::VERSION::MAJOR < 7 ? false : :none
  config.active_record.maintain_test_schema = false
  database = {"adapter" => ENV.fetch("TEST_ADAPTER", "mysql2"), "host" => "127.0.0.1", "username" => "root",
              "port" => Integer(ENV.fetch("TEST_PORT")), "database" => ENV.fetch("TEST_DATABASE")}
  config.define_singleton_method(:database_configuration) { {"test" => database} }
  config.blockaid.update(SETTINGS)
end

class ApplicationController < ActionController::Base; end

# With no checks of its own.
class PeopleController < ApplicationController
  def show = render(plain: User.find(params[:id]).name)

  def secret = render(plain: User.find(params[:id])[params[:column]])

  def update = render(plain: User.where(id: params[:id]).update_all(params[:column] => "changed"))
end

# A suite sets ROUTES first.
def start_site
  Rails.application.initialize!
  require "rails/test_help"
  require "blockaid/test_help"
  ActionDispatch::IntegrationTest.include(LoginAssertions)
end

module LoginAssertions
  def assert_logged_in(user)
    get "/people/#{user.id}"
    assert_equal user.name, response.body
  end

  def assert_shut_out(user) = assert_refused { get "/people/#{user.id}" }

  def assert_out_of_reach(user, column)
    assert_refused { get "/people/#{user.id}/#{column}" }
    assert_refused { put "/people/#{user.id}/#{column}" }
  end

  def mailed(pattern)
    perform_enqueued_jobs
    ActionMailer::Base.deliveries.pop.body.decoded[pattern, 1]
  end
end
