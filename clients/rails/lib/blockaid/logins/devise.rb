# frozen_string_literal: true

require "devise"
require "devise/strategies/database_authenticatable"

module Blockaid
  module Logins
    # Devise's login, "remember me", locking and password reset. `my_uid` is the user of the first `devise_for`.
    module Devise
      class << self
        def install
          ::Devise::Strategies::DatabaseAuthenticatable.prepend(Password)
          ::Devise::Models::Authenticatable::ClassMethods.prepend(Session)
          ::Devise::Models::Rememberable::ClassMethods.prepend(Cookie)
          ::Devise::Models::Recoverable::ClassMethods.prepend(Reset)
          ::Devise::Models::Lockable::ClassMethods.prepend(Unlock)
          ::Devise::Models::Lockable.prepend(UnlockAfterReset)
          require "orm_adapter/adapters/active_record"
          OrmAdapter::ActiveRecord.prepend(TokenLookup)
        end

        # Devise checks the session only once it is asked for the user. One from before a change of password must
        # not count until then.
        def context(request)
          mapping = ::Devise.mappings[::Devise.default_scope]
          stored = mapping && request.session["warden.user.#{mapping.name}.key"] or return
          user = Logins.user_of(request, stored) { mapping.to.serialize_from_session(*stored) }
          {my_uid: user.id} if user&.active_for_authentication?
        end

        def mailer?(name) = name == ::Devise.mailer.name

        def stored(model, column, token) = ::Devise.token_generator.digest(model, column, token).presence

        # The first of the keys, cleaned as Devise will clean it for its query.
        def login_in(attributes, model, keys)
          key = keys.is_a?(Hash) ? keys.keys.first : keys.first
          filter = ::Devise::ParameterFilter.new(model.case_insensitive_keys, model.strip_whitespace_keys)
          filter.filter(key => attributes[key] || attributes[key.to_s])[key]
        end
      end

      module Password
        def authenticate!
          Blockaid.with(login: Devise.login_in(authentication_hash, mapping.to, mapping.to.authentication_keys)) { super }
        end
      end

      # The session and the cookie hold an id, which the server has signed, and a part of the password's hash.
      module Session
        def serialize_into_session(record) = Blockaid.with(account: record.id) { super }

        def serialize_from_session(key, *) = Blockaid.with(account: Array(key).first) { super }
      end

      module Cookie
        def serialize_into_cookie(record) = Blockaid.with(account: record.id) { super }

        def serialize_from_cookie(key, *) = Blockaid.with(account: Array(key).first) { super }
      end

      module Reset
        def send_reset_password_instructions(attributes = {})
          Blockaid.with(login: Devise.login_in(attributes, self, reset_password_keys)) { super }
        end

        def reset_password_by_token(attributes = {})
          token = Devise.stored(self, :reset_password_token, attributes[:reset_password_token])
          Blockaid.with(token: token) { super }.tap { _1.instance_variable_set(:@blockaid_just_reset, _1.errors.empty?) }
        end
      end

      # A reset unlocks the account too, when the token is spent and the user has yet to be logged in.
      module UnlockAfterReset
        def unlock_access!
          return super unless @blockaid_just_reset

          Blockaid.with(login: Devise.login_in(self, self.class, self.class.authentication_keys)) { super }
        end
      end

      module Unlock
        def send_unlock_instructions(attributes = {})
          Blockaid.with(login: Devise.login_in(attributes, self, unlock_keys)) { super }
        end

        def unlock_access_by_token(token) = Blockaid.with(token: Devise.stored(self, :unlock_token, token)) { super }
      end

      # Devise also looks each new token up, to see that it is free.
      module TokenLookup
        def find_first(conditions = {})
          column, token = conditions.first
          conditions.size == 1 && column.end_with?("_token") ? Blockaid.with(token: token.to_s) { super } : super
        end
      end
    end
  end
end
