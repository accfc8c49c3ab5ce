# frozen_string_literal: true

module Blockaid
  # Minitest assertions that also see the refusals which the application rescues.
  module TestHelper
    # The refusals on any thread while the block runs. One that escapes the block is not raised again.
    def blockaid_refusals(&block)
      if Blockaid.status.nil?
        raise "nothing checks this connection: point the tests at the proxy, with an account that is not exempt"
      end

      refusals = []
      begin
        ActiveSupport::Notifications.subscribed(->(*, event) { refusals << event[:error] }, Refused::EVENT, &block)
      rescue StandardError => e
        raise unless refusals.include?(e) || refusals.include?(e.cause)
      end
      @blockaid_errors&.reject! { |error| refusals.any? { _1.equal?(error) } } # GuardedTest's: these were expected
      refusals
    end

    def assert_refused(&block)
      refusals = blockaid_refusals(&block)
      assert refusals.any?, "Expected Blockaid to refuse a statement"
      refusals.first
    end

    def assert_not_refused
      result = nil
      refusals = blockaid_refusals { result = yield }
      assert refusals.empty?, -> { refusals.map { |error| "#{error.message}\n  #{error.sql}" }.join("\n") }
      result
    end
  end
end
