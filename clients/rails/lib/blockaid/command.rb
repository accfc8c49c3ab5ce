# frozen_string_literal: true

require "shellwords"

module Blockaid
  # Runs rake tasks and `rails runner` scripts under the context in the environment: BLOCKAID_CONTEXT="my_uid=2".
  module Command
    VARIABLE = "BLOCKAID_CONTEXT"

    class << self
      # A script has the rest of the process, so its scope is never left.
      def begin_script
        Scope.current = scope("runner") if given?
      end

      def given? = !ENV.fetch(VARIABLE, "").strip.empty?

      def scope(route)
        pairs = Shellwords.split(ENV.fetch(VARIABLE)).map { |word| word.split("=", 2) }
        raise ArgumentError, 'write each parameter as name=value, such as "my_uid=2"' unless pairs.all? { _1.size == 2 }

        Scope.new(Unit.new(route, pairs.to_h))
      rescue ArgumentError => e
        raise ActiveRecord::ConfigurationError, "#{VARIABLE}: #{e.message}"
      end
    end

    # Each task is a request, with those that it invokes. Loading the application is none.
    module Task
      def execute(*)
        return super unless Command.given? && Rails.application.initialized? && !Scope.current

        Command.scope("rake #{name}").enter { super }
      end
    end
  end
end
