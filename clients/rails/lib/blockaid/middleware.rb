# frozen_string_literal: true

module Blockaid
  # Runs each request, and the streaming of its response, in a scope of its own.
  class Middleware
    UNROUTED = "rack" # until a controller takes the request, and for a mounted Rack application

    # Yields the scope of a new request, from inside it.
    def self.serve(request, context)
      scope = Scope.new(Unit.new(UNROUTED) { context.call(request) })
      scope.enter_alone do
        scope.unit.refresh
        yield scope
      end
    end

    def initialize(app, context)
      @app = app
      @context = context
    end

    def call(env)
      Middleware.serve(ActionDispatch::Request.new(env), @context) do |scope|
        status, headers, body = @app.call(env)
        [status, headers, body.instance_of?(Array) ? body : Body.new(body, scope)]
      end
    end

    # Enters the scope for each call, so that nothing depends on the server closing the body, or on which thread.
    class Body
      def initialize(body, scope)
        @body = body
        @scope = scope
      end

      def respond_to_missing?(name, include_private = false)
        @body.respond_to?(name, include_private)
      end

      def method_missing(name, ...)
        @body.respond_to?(name) ? @scope.enter_alone { @body.public_send(name, ...) } : super
      end
    end

    SESSION = if ActionDispatch::Http.const_defined?(:Session, false)
      ActionDispatch::Http::Session
    else # up to Rails 8.1
      require "action_dispatch/request/session"
      ActionDispatch::Request::Session
    end

    # Logging in and out are writes to the session.
    module SessionWrites
      %i[[]= store delete clear destroy update merge!].each do |name|
        next unless SESSION.method_defined?(name)

        define_method(name) { |*arguments, &block| super(*arguments, &block).tap { Blockaid.refresh } }
      end
    end

    # ActionController::Live runs the action on another thread.
    module Live
      private

      def new_controller_thread(&block)
        scope = Scope.current or return super
        caller_thread = Thread.current
        super() do
          scope.enter(&block)
        ensure
          # Rails keeps the thread for later actions, and runs no executor there to return what the request leased.
          release_blockaid_connections unless Thread.current.equal?(caller_thread)
        end
      end

      def release_blockaid_connections
        handler = ActiveRecord::Base.connection_handler
        handler.clear_active_connections!(*(:all if handler.respond_to?(:each_connection_pool)))
      end
    end
  end
end
