# frozen_string_literal: true

module Blockaid
  # Fails a test in which a statement was refused or went unchecked, whatever the application did with the error.
  module GuardedTest
    include TestHelper

    @errors_by_thread = {} # of the tests that are running
    @lock = Mutex.new

    class << self
      def watch = @lock.synchronize { @errors_by_thread[Thread.current] = [] }

      def unwatch = @lock.synchronize { @errors_by_thread.delete(Thread.current) }

      # A thread that runs no test, such as a system test's server, may be working for any of them.
      def record(error)
        @lock.synchronize do
          own = @errors_by_thread[Thread.current]
          (own ? [own] : @errors_by_thread.values).each { |errors| errors << error }
        end
      end

      # Why the suite is not guarded, or nil. Each parallel worker asks for itself.
      def gap
        return if @guarded_process == Process.pid

        status = Blockaid.status
        return "no Blockaid proxy checks the test database" if status.nil?

        Unit::Outside.passes = status.key?(:test_mode)
        return "the proxy is in shadow mode, which refuses nothing" if status.key?(:shadow_pending)

        @guarded_process = Process.pid
        nil
      end

      def warn_once(gap)
        warn "\nThese tests are NOT guarded: #{gap}, and config.blockaid.require_proxy is false."
        @guarded_process = Process.pid
      end
    end

    [Refused::EVENT, Unprotected::EVENT].each do |name|
      ActiveSupport::Notifications.subscribe(name) { |*, event| record(event[:error]) }
    end

    def before_setup
      @blockaid_errors = GuardedTest.watch
      super
      return unless (gap = GuardedTest.gap)
      return GuardedTest.warn_once(gap) unless CONFIG.require_proxy

      flunk "This test is not guarded: #{gap}. Point the test database at `blockaid serve --mode test`, with an " \
            "account that is not exempt, or set config.blockaid.require_proxy = false."
    end

    def after_teardown
      super
      return if @blockaid_errors.blank?

      # It goes first because it is the likely cause of any other failure, and Minitest shows a skip or the first.
      failure = Minitest::Assertion.new(@blockaid_errors.map { |error| blockaid_account_of(error) }.uniq.join("\n"))
      failure.set_backtrace(method(name).source_location&.then { |file, line| ["#{file}:#{line}:in `#{name}'"] } || caller)
      failures.unshift(failure)
    ensure
      GuardedTest.unwatch
    end

    private

    def blockaid_account_of(error)
      places = Rails.backtrace_cleaner.clean(error.backtrace || []).first(3)
      [error.message, *(error.sql if error.is_a?(Refused)), *places].join("\n  ")
    end
  end
end
