# frozen_string_literal: true

# A small Rails application behind a real proxy. tests/clients/test_rails.py starts the servers and names them here.

require "logger"
require "rails"
require "active_record/railtie"
require "active_job/railtie"
require "action_controller/railtie"
require "blockaid-rails"
require "minitest/autorun"
require "tmpdir"

PROXIED = {
  "adapter" => ENV.fetch("TEST_ADAPTER", "mysql2"), "encoding" => "utf8mb4", "pool" => 3,
  "host" => "127.0.0.1", "port" => Integer(ENV.fetch("TEST_PROXY_PORT")),
  "database" => ENV.fetch("TEST_DATABASE"), "username" => "root"
}.freeze
DIRECT = PROXIED.merge("port" => Integer(ENV.fetch("TEST_SERVER_PORT"))).freeze

class TestApplication < Rails::Application
  config.root = Dir.mktmpdir.tap { |folder| Minitest.after_run { FileUtils.remove_entry(folder) } }
  config.load_defaults Rails::VERSION::STRING.to_f
  config.eager_load = false
  config.cache_classes = true
  config.api_only = true
  config.logger = Logger.new(nil)
  config.hosts.clear
  config.secret_key_base = "made up for the tests"
  config.middleware.use ActionDispatch::Cookies
  config.middleware.use ActionDispatch::Session::CookieStore, key: "session"
  config.cache_store = :redis_cache_store, {url: ENV.fetch("TEST_REDIS_URL")}
  config.active_job.queue_adapter = :test
  config.active_record.async_query_executor = :global_thread_pool if Rails::VERSION::MAJOR >= 7
  config.define_singleton_method(:database_configuration) { {Rails.env.to_s => PROXIED} }

  config.blockaid.context = ->(request) { {my_uid: request.session[:user_id]} }
  config.blockaid.check_cache = true
  config.blockaid.update(SETTINGS) if defined?(SETTINGS) # a suite's own
end
Rails.application.initialize!

class User < ActiveRecord::Base; end

class Note < ActiveRecord::Base
  def self.of(user_id) = where(user_id: user_id).pluck(:body).join
end

class NotesController < ActionController::API
  def show = render(plain: Note.of(params[:user]))

  def login
    session[:user_id] = Integer(params[:user])
    show
  end

  def switch
    Note.of(session[:user_id])
    params[:to] ? session[:user_id] = Integer(params[:to]) : reset_session
    show
  end

  def crash = raise(Note.of(params[:user]))

  def stream
    user = params[:user]
    headers["Last-Modified"] = Time.now.httpdate # or Rack::ETag would read the body
    self.response_body = Enumerator.new { |out| 2.times { out << Note.uncached { Note.of(user) } } }
  end
end

class LiveController < ActionController::API
  include ActionController::Live

  def show
    response.stream.write(Note.of(params[:user]))
  ensure
    response.stream.close
  end
end

Rails.application.routes.draw do
  %w[show login switch crash stream].each { |action| get "/#{action}/:user", to: "notes##{action}" }
  get "/live/:user", to: "live#show"
end

class BlockaidTest < Minitest::Test
  include Blockaid::TestHelper

  # A client with a cookie jar.
  class Browser
    def initialize(user = nil)
      get("/login/#{user}") if user
    end

    def start(path)
      status, headers, body = Rails.application.call(Rack::MockRequest.env_for(path, "HTTP_COOKIE" => @cookie.to_s))
      cookie = Array(headers["Set-Cookie"] || headers["set-cookie"]).first
      @cookie = cookie[/[^;]*/] if cookie
      [status, body]
    end

    def get(path)
      status, body = start(path)
      [status, body.to_enum(:each).to_a.join]
    ensure
      body.close if body.respond_to?(:close)
    end
  end

  private

  def as(user, &block)
    Rails.application.executor.wrap { Blockaid.request({my_uid: user}, &block) }
  end

  def model(name, settings)
    self.class.const_set(name, Class.new(ActiveRecord::Base)).tap do |made|
      made.establish_connection(settings)
      made.table_name = "notes"
    end
  end

  # The statements that reach the server during the block.
  def general_log
    Observer.connection_pool.with_connection do |server|
      server.execute("TRUNCATE mysql.general_log")
      server.execute("SET GLOBAL log_output = 'TABLE', GLOBAL general_log = 1")
      yield
      server.select_values("SELECT CONVERT(argument USING utf8mb4) FROM mysql.general_log WHERE command_type = 'Query'")
    ensure
      server.execute("SET GLOBAL general_log = 0")
    end
  end

  class Observer < ActiveRecord::Base
    establish_connection DIRECT.merge("blockaid" => false)
  end
end
