# frozen_string_literal: true

require "active_support/core_ext/object/acts_like"
require "active_support/core_ext/time/acts_like"

module Blockaid
  # A context is a frozen hash from parameter names to values. The key :my_uid is the policy's _MY_UID.
  module Context
    EMPTY = {}.freeze

    class << self
      def normalize(parameters)
        parameters.to_h.to_h { |name, value| [key(name), snapshot(value)] }.freeze
      end

      def key(name)
        found = /\A_?([a-z][a-z0-9_]*)\z/.match(name.to_s.downcase)
        raise ArgumentError, "#{name.inspect} cannot name a Blockaid parameter" unless found

        found[1].to_sym
      end

      def assignments(parameters, client)
        parameters.map { |name, value| "@_#{name.upcase} = #{literal(value, client)}" }
      end

      def hex(bytes) = "x'#{bytes.unpack1('H*')}'"

      private

      # Text is quoted, not sent in hex, so that the proxy compares it under the column's collation.
      def literal(value, client)
        case value
        when nil then "NULL"
        when String then text?(value) ? "'#{client.escape(value)}'" : hex(value)
        when Time then value.strftime("'%Y-%m-%d %H:%M:%S.%6N'")
        else value.to_s
        end
      end

      def text?(string) = string.ascii_only? || (string.encoding == Encoding::UTF_8 && string.valid_encoding?)

      def snapshot(value)
        case value
        when nil, Integer then value
        when true, false then value ? 1 : 0
        when String, Symbol then value.to_s.dup.freeze
        else
          raise ArgumentError, "a Blockaid parameter cannot be a #{value.class}" unless value.acts_like?(:time)

          stored_in_utc? ? value.getutc : value.getlocal
        end
      end

      def stored_in_utc?
        (ActiveRecord.respond_to?(:default_timezone) ? ActiveRecord : ActiveRecord::Base).default_timezone == :utc
      end
    end
  end
end
