# frozen_string_literal: true

module Blockaid
  module Logins
    # The login and password reset that `rails generate authentication` writes, under the names that it gives.
    module Authentication
      class << self
        def install
          {"Authentication" => Sessions, "PasswordsController" => Reset}.each do |name, changes|
            generated(name).prepend(changes)
          end
          generated("User").singleton_class.prepend(Password)
        end

        def context(request)
          id = request.cookie_jar.signed[:session_id] or return
          user = Logins.user_of(request, id) { Blockaid.with(session_id: id) { ::Session.where(id: id).pick(:user_id) } }
          {session_id: id, my_uid: user}
        end

        def mailer?(name) = name == "PasswordsMailer"

        # As the model's `normalizes` will write it in a query.
        def login_in(attributes) = ::User.type_for_attribute(:email_address).cast(attributes[:email_address])

        private

        def generated(name)
          name.safe_constantize or raise ActiveRecord::ConfigurationError,
            "config.blockaid.login = :authentication needs the #{name} that `rails generate authentication` writes"
        end
      end

      module Password
        def authenticate_by(attributes)
          Blockaid.with(login: Authentication.login_in(attributes.to_h.symbolize_keys)) { super }
        end
      end

      module Sessions
        private

        def start_new_session_for(user) = Blockaid.with(my_uid: user.id) { super }.tap { Blockaid.refresh }

        def terminate_session = super.tap { Blockaid.refresh }
      end

      module Reset
        def create = Blockaid.with(login: Authentication.login_in(params)) { super }

        # By now the token has been checked against the account.
        def update = Blockaid.with(my_uid: @user.id, resetting: @user.id) { super }

        private

        def set_user_by_token
          signed_id = nil
          ::User.token_definitions.fetch(:password_reset).resolve_token(params[:token]) do |id|
            signed_id = id
            nil
          end
          Blockaid.with(account: signed_id) { super }
        end
      end
    end
  end
end
