# frozen_string_literal: true

module Blockaid
  # One request or job. `trace` stands for the proxy's trace: a connection that last saw another must start afresh.
  class Unit
    ROUTE_LENGTH = 200 # the most that the proxy takes

    attr_reader :context, :route, :trace

    # The block, if any, gives the context whenever `refresh` is called.
    def initialize(route, context = Context::EMPTY, &source)
      self.route = route
      @context = Context.normalize(context).compact.freeze
      @trace = Object.new
      @source = source
      @refreshing = false
    end

    # The name of this work in the proxy's log. Having one is what marks a request that has no parameters.
    def route=(name)
      @route = name && name.to_s.encode(Encoding::UTF_8, invalid: :replace, undef: :replace)[0, ROUTE_LENGTH]
    end

    # For work that is done inside this, under the same context.
    def routed_as(name)
      outer = route
      self.route = name
      yield
    ensure
      @route = outer
    end

    def needs_proxy? = CONFIG.require_proxy

    def refresh
      return if @source.nil? || @refreshing # the source may itself write to the session

      begin
        @refreshing = true
        fresh = Context.normalize(@source.call).compact.freeze
      ensure
        @refreshing = false
        # If the source raised, the user who was there before must not stay.
        become(fresh || Context::EMPTY)
      end
    end

    private

    # A context that only grows, as at login, keeps its trace.
    def become(context)
      unless @context <= context
        @trace = Object.new
        Scope.forget_results
      end
      @context = context
    end

    # What `Blockaid.with` runs in outside any request or job, as in a migration under an exempt account.
    class Outside < Unit
      # True in test mode, where a parameter would turn a test's own statements into a request.
      singleton_class.attr_accessor :passes

      def initialize = super(nil)

      def needs_proxy? = false
    end
  end
end
