# frozen_string_literal: true

# An application with a test suite of its own. tests/clients/test_rails_suite.py runs a copy of this folder.

require "logger"
require "rails"
require "active_record/railtie"
require "active_job/railtie"
require "action_controller/railtie"
require "rails/test_unit/railtie"
require "blockaid-rails"

class SuiteApplication < Rails::Application
  config.root = File.expand_path("..", __dir__)
  config.load_defaults Rails::VERSION::STRING.to_f
  config.eager_load = false
  config.cache_classes = true
  config.secret_key_base = "made up for the tests"
  config.action_controller.allow_forgery_protection = false
  config.exceptions_app = ->(env) { env["PATH_INFO"] == "/404" ? NotesController.action(:missing).call(env) : [403, {}, []] }
  config.active_job.queue_adapter = :test

  config.blockaid.context = ->(request) { {my_uid: request.session[:user_id]} }
  config.blockaid.require_proxy = ENV["TEST_WITHOUT_PROXY"].nil?
end
