# frozen_string_literal: true

module Blockaid
  # One request or job. `trace` stands for the proxy's trace: a connection that last saw another must start afresh.
  class Unit
    attr_reader :context, :trace

    # The block, if any, gives the context whenever `refresh` is called.
    def initialize(context = Context::EMPTY, &source)
      @context = Context.normalize(context).compact.freeze
      @trace = Object.new
      @source = source
      @refreshing = false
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
      def needs_proxy? = false
    end
  end
end
