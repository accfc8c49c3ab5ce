# frozen_string_literal: true

module Blockaid
  # From Rails 7.2 a connection may go back to its pool after each query. The trace lives on the connection, so a
  # request leases one. Rails' executor returns it when the request or job ends.
  module Pool
    def with_connection(**)
      lease_connection if Scope.current && keeps_blockaid_trace?
      super
    end

    private

    def keeps_blockaid_trace?
      db_config.adapter_class <= Adapter && db_config.configuration_hash[:blockaid] != false
    end

    pool = ActiveRecord::ConnectionAdapters::ConnectionPool
    pool.prepend(self) if pool.method_defined?(:lease_connection)
  end
end
