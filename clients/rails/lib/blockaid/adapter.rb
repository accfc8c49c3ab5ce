# frozen_string_literal: true

require "active_record/connection_adapters/abstract_mysql_adapter"
require "blockaid/link"

module Blockaid
  # Makes the mysql2 and Trilogy adapters send the current context ahead of any statement that needs a new one.
  #
  # Doing so here, and not at check-in, means that no way of passing a connection on can skip it.
  module Adapter
    ACCESS_DENIED = 1142
    SYNTAX_ERROR = 1064

    # Sends one of the proxy's own statements and yields its rows. Returns nil if nothing checks this connection.
    def ask_blockaid(sql)
      return unless blockaid?

      with_blockaid_client(sql) do |client|
        yield client.query(sql).to_a unless @blockaid_link.unchecked
      rescue StandardError => e
        raise unless error_number(e) == SYNTAX_ERROR

        @blockaid_link.unchecked = true
        nil
      end
    end

    # A query on another thread would use another connection, which has none of this request's trace.
    def async_enabled?
      !(Scope.current && blockaid?) && super
    end

    # Every statement, and every retry of one after a reconnect, passes through here from Rails 7.1 on.
    module Current
      private

      def with_raw_connection(**options)
        super do |client|
          follow_blockaid_scope(client)
          yield client
        end
      end

      def with_blockaid_client(_sql, &block)
        with_raw_connection(allow_retry: true, materialize_transactions: false, &block)
      end
    end

    # Up to Rails 7.0, every statement runs inside `log`.
    module Legacy
      def raw_connection
        super.tap { |client| follow_blockaid_scope(client) }
      end

      private

      def log(*, **)
        super do
          follow_blockaid_scope(@connection)
          yield
        end
      end

      def with_blockaid_client(sql)
        log(sql, "Blockaid") { yield @connection }
      end
    end

    private

    def blockaid?
      @config[:blockaid] != false
    end

    def follow_blockaid_scope(client)
      return unless client && blockaid?

      unless @blockaid_link&.to?(client)
        clear_query_cache if @blockaid_link # the trace went with the old connection, so rows must be read again
        names = @config[:blockaid].map { |name| Context.key(name) } if @config[:blockaid].is_a?(Array)
        @blockaid_link = Link.new(client, names)
      end
      @blockaid_link.follow(Scope.current)
    rescue StandardError => e
      raise unless error_number(e) == SYNTAX_ERROR

      error = Unprotected.for(@config[:database])
      ActiveSupport::Notifications.instrument(Unprotected::EVENT, error: error)
      raise error, cause: nil # the server's error quotes the context
    end

    def translate_exception(exception, message:, sql:, binds:)
      return exception if exception.is_a?(Refused) || exception.is_a?(Unprotected)
      return super unless error_number(exception) == ACCESS_DENIED && exception.message.match?(/\A(\S+: )*blockaid:/)

      Refused.new(message, sql: sql, binds: binds).tap do |error|
        ActiveSupport::Notifications.instrument(Refused::EVENT, error: error)
      end
    end

    adapter = ActiveRecord::ConnectionAdapters::AbstractMysqlAdapter
    adapter.prepend(self, adapter.private_method_defined?(:with_raw_connection) ? Current : Legacy)
  end
end
