# frozen_string_literal: true

# Loads the Redmine tests that redmine.py names, and writes a line of JSON for each as it ends.

RUN = JSON.parse(ENV.fetch("REDMINE_TESTS"))

require "./test/test_helper"
require "blockaid/test_help" if defined?(Blockaid)

# Some tests use tables that only another file's fixtures fill, and would depend on the order.
ActiveSupport::TestCase.fixtures :all

module Report
  OUT = File.open(RUN.fetch("report"), "a").tap { _1.sync = true }
  REFUSALS = []

  ActiveSupport::Notifications.subscribe("refused.blockaid") do |*, event|
    places = caller.grep(%r{\A#{Regexp.escape(Rails.root.to_s)}/(app|lib|config)/})
    REFUSALS << {message: event[:error].message, sql: event[:error].sql, context: Blockaid.context,
                 places: places.first(4).map { _1.delete_prefix("#{Rails.root}/") }}
  end

  def run
    REFUSALS.clear
    super.tap do |result|
      ending = result.passed? ? "pass" : result.skipped? ? "skip" : "fail"
      own = result.failures.drop(REFUSALS.empty? ? 0 : 1).first # the first tells of the refusals
      OUT.puts JSON.generate(test: "#{self.class}##{name}", ending: ending, failure: own&.message&.scrub, refusals: REFUSALS)
    end
  end

  module Choice
    def runnable_methods = RUN["only"] ? super.select { RUN["only"].include?("#{self}##{_1}") } : super
  end

  ActiveSupport::TestCase.prepend(self)
  ActiveSupport::TestCase.singleton_class.prepend(Choice)
end

# Sends a refused statement again from outside the request, so that one run finds all of a test's refusals.
module CarryOn
  def execute(...)
    super
  rescue Blockaid::Refused
    scope, Blockaid::Scope.current = Blockaid::Scope.current, nil
    super
  ensure
    Blockaid::Scope.current = scope if scope
  end
end
ActiveRecord::Base.connection.class.prepend(CarryOn) if RUN["carry_on"]

RUN.fetch("files").each { |file| require "./#{file}" }
