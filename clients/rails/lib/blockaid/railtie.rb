# frozen_string_literal: true

require "rails/railtie"

module Blockaid
  class Railtie < Rails::Railtie
    config.blockaid = CONFIG

    initializer "blockaid.refusals", before: "action_dispatch.configure" do |app|
      responses = app.config.action_dispatch.rescue_responses if app.config.respond_to?(:action_dispatch)
      responses&.reverse_merge!("Blockaid::Refused" => :forbidden)
    end

    initializer "blockaid.requests" do |app|
      require "action_dispatch"
      require "action_dispatch/http/request"
      require "action_dispatch/request/session"
      require "blockaid/middleware"

      # The setting is read late, since the application's initializers may not have run yet.
      app.middleware.use Middleware, ->(request) { app.config.blockaid.context.call(request) }
      ActionDispatch::Request::Session.prepend(Middleware::SessionWrites)
      ActiveSupport.on_load(:action_controller, run_once: true) { ActionController::Live.prepend(Middleware::Live) }
    end

    initializer "blockaid.jobs" do
      require "blockaid/job"

      ActiveSupport.on_load(:active_job) { include Job }
    end

    config.after_initialize do |app|
      Rails.cache.extend(Cache) if app.config.blockaid.check_cache
    end
  end
end
