# frozen_string_literal: true

module Blockaid
  # A request or job was about to use a connection that no proxy checks. Its statement was not sent.
  class Unprotected < ActiveRecord::ConfigurationError
    EVENT = "unprotected.blockaid"

    def self.for(database)
      new("No Blockaid proxy checks the database #{database}: its host and port are the server's own, or its " \
          "username is an exempt account. Point it at the proxy with an ordinary account, or give it " \
          "`blockaid: false` in database.yml. To develop without a proxy, set config.blockaid.require_proxy = false.")
    end
  end
end
