# frozen_string_literal: true

require "fiber" unless Fiber.respond_to?(:current)

module Blockaid
  # A unit of work, with the parameters that the enclosing `Blockaid.with` blocks add to its context.
  class Scope
    class << self
      # Scopes are kept wherever Active Record keeps its connections: by thread, or by fiber if so configured.
      if defined?(ActiveSupport::IsolatedExecutionState)
        def current = ActiveSupport::IsolatedExecutionState[:blockaid_scope]

        def current=(scope)
          ActiveSupport::IsolatedExecutionState[:blockaid_scope] = scope
        end
      else
        def current = Thread.current.thread_variable_get(:blockaid_scope)

        def current=(scope)
          Thread.current.thread_variable_set(:blockaid_scope, scope)
        end
      end

      # The query cache answers without asking the proxy, so it must not outlive the context that filled it.
      def forget_results
        ActiveRecord::Base.clear_query_caches_for_current_thread
      end
    end

    attr_reader :unit

    def initialize(unit, added = Context::EMPTY)
      @unit = unit
      @added = added
      @fiber = Fiber.current
    end

    def context
      @added.empty? ? unit.context : unit.context.merge(@added).compact.freeze
    end

    def with(parameters)
      Scope.new(unit, @added.merge(Context.normalize(parameters)).freeze)
    end

    def enter
      outer = Scope.current
      begin
        Scope.current = self
        Scope.forget_results unless covers?(outer)
        yield
      ensure
        Scope.current = outer
        Scope.forget_results unless outer&.covers?(self)
      end
    end

    # For a server's calls. Requests that took turns in one slot would run under each other's context.
    def enter_alone(&block)
      other = Scope.current
      if other && !other.unit.equal?(unit) && !other.fiber.equal?(Fiber.current)
        raise ActiveRecord::ConfigurationError,
          "Two requests share a thread: Blockaid needs config.active_support.isolation_level = :fiber on this server"
      end

      enter(&block)
    end

    protected

    attr_reader :fiber

    # Whether what was read in the other scope could be read in this one, and is in this one's trace.
    def covers?(other)
      unit.equal?(other&.unit) && other.context <= context
    end
  end
end
