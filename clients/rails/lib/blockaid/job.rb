# frozen_string_literal: true

module Blockaid
  # Runs a job under the context of the request that enqueued it, less what `Blockaid.with` had added.
  module Job
    KEY = "blockaid_context"

    # Override this for a job that acts for someone else. It is asked on enqueueing, and travels with the job.
    def blockaid_context
      Scope.current&.unit&.context || Context::EMPTY
    end

    def serialize
      super.merge(KEY => ActiveJob::Arguments.serialize([blockaid_carried]).first)
    end

    def deserialize(job_data)
      super
      # A job that comes with no context must not take that of whoever happens to run it.
      @blockaid_carried = job_data[KEY] ? ActiveJob::Arguments.deserialize([job_data[KEY]]).first : Context::EMPTY
    end

    # This is outside the callbacks because records among the arguments are loaded before those run.
    def perform_now
      unit = Unit.new(self.class.name || "job", blockaid_carried)
      outer = Scope.current&.unit
      return Scope.new(unit).enter { super } unless outer.instance_of?(Unit) && outer.context == unit.context

      # A job performed inside a request with the same context shares its trace, which would otherwise be lost.
      outer.routed_as(unit.route) { Scope.new(outer).enter { super } }
    end

    private

    def blockaid_carried
      @blockaid_carried || blockaid_context.to_h
    end
  end
end
