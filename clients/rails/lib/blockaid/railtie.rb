# frozen_string_literal: true

require "rails/railtie"

module Blockaid
  class Railtie < Rails::Railtie
    config.blockaid = CONFIG

    REFUSAL_STATUSES = {403 => :forbidden, 404 => :not_found}.freeze

    initializer "blockaid.requests" do |app|
      require "action_dispatch"
      require "action_dispatch/http/request"
      require "blockaid/middleware"

      app.middleware.use Middleware, Logins.method(:context)
      Middleware::SESSION.prepend(Middleware::SessionWrites)
      ActiveSupport.on_load(:action_controller, run_once: true) { ActionController::Live.prepend(Middleware::Live) }
      # This comes before the controller's callbacks, so the route goes out with the context.
      ActiveSupport::Notifications.subscribe("start_processing.action_controller") do |*, event|
        Scope.current&.unit&.route = "#{event[:request].controller_instance.controller_path}##{event[:action]}"
      end
    end

    runner { Command.begin_script }
    rake_tasks { Rake::Task.prepend(Command::Task) }

    initializer "blockaid.jobs" do
      require "blockaid/job"

      ActiveSupport.on_load(:active_job) { include Job }
    end

    config.to_prepare { Logins.install }

    config.after_initialize do |app|
      SecretColumns.install(app.config.blockaid.secret_columns)
      Rails.cache.extend(Cache) if app.config.blockaid.check_cache

      status = REFUSAL_STATUSES.fetch(app.config.blockaid.refusal_status) do |other|
        raise ActiveRecord::ConfigurationError, "config.blockaid.refusal_status must be 403 or 404, not #{other.inspect}"
      end
      # The application's own entry for it, if any, stays.
      wrapper = ActionDispatch::ExceptionWrapper
      wrapper.rescue_responses = wrapper.rescue_responses.merge("Blockaid::Refused" => status) { |_, own, _| own }
    end
  end
end
