# frozen_string_literal: true

require "active_record"
require "active_support/ordered_options"
require "blockaid/context"
require "blockaid/scope"
require "blockaid/unit"

# Says on whose behalf the code that follows runs. None of this touches a connection: each one catches up with the
# current scope just before its next statement.
module Blockaid
  autoload :Cache, "blockaid/cache"
  autoload :Command, "blockaid/command"
  autoload :Logins, "blockaid/logins"
  autoload :Refused, "blockaid/refused"
  autoload :SecretColumns, "blockaid/secret_columns"
  autoload :StoredSession, "blockaid/stored_session"
  autoload :TestHelper, "blockaid/test_helper"
  autoload :Unprotected, "blockaid/unprotected"

  # In a Rails application this is `config.blockaid`. Settings are read as they are needed, so initializers may set them.
  CONFIG = ActiveSupport::OrderedOptions.new.update(
    context: ->(_request) {}, login: nil, secret_columns: [],
    require_proxy: true, refusal_status: 403, check_cache: false
  )

  class << self
    # Runs the block as a request of its own, with this context and an empty trace. The log calls it by `route`, or
    # else by the file that this is called from.
    def request(route = nil, context = {}, &block)
      route, context = nil, route unless route.is_a?(String) || route.is_a?(Symbol) || route.nil?
      route ||= File.basename(caller_locations(1, 1).first.path)
      Scope.new(Unit.new(route, context)).enter(&block)
    end

    # Adds parameters for the length of the block, within the current request. A nil withdraws one.
    def with(parameters, &block)
      return yield if Scope.current.nil? && Unit::Outside.passes

      (Scope.current || Scope.new(Unit::Outside.new)).with(parameters).enter(&block)
    end

    # Asks the application's function for the context again. Writing to the session does so too.
    def refresh
      Scope.current&.unit&.refresh
      nil
    end

    # The parameters in force.
    def context
      Scope.current&.context || Context::EMPTY
    end

    # The proxy's counters for the model's connection, or nil if nothing checks that connection.
    def status(model = ActiveRecord::Base)
      ask(model, "SHOW BLOCKAID STATUS") do |rows|
        rows.to_h { |name, value| [name.to_sym, Integer(value, exception: false) || value] }
      end
    end

    # Raises Refused unless the policy lets the current request read what is cached under this key.
    def check_cache_read(key, model = ActiveRecord::Base)
      if model.connection_db_config.configuration_hash[:blockaid] == false
        raise ActiveRecord::ConfigurationError, "#{model}'s database has `blockaid: false`, so it cannot check the cache"
      end

      ask(model, "CHECK CACHE READ #{Context.hex(key.to_s)}") { nil }
    end

    private

    def ask(model, sql, &block)
      model.connection_pool.with_connection do |connection|
        connection.ask_blockaid(sql, &block) if connection.respond_to?(:ask_blockaid)
      end
    end
  end
end

ActiveSupport.on_load(:active_record) do
  require "blockaid/adapter"
  require "blockaid/pool"
end
