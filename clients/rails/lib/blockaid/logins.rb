# frozen_string_literal: true

module Blockaid
  # The ways of logging in that `config.blockaid.login` can name. Each tells who the user is, and lends the narrow
  # privileges that the policy from `blockaid init` asks for, around the code that needs them.
  module Logins
    autoload :Authentication, "blockaid/logins/authentication"
    autoload :Devise, "blockaid/logins/devise"

    NAMES = {devise: :Devise, authentication: :Authentication}.freeze

    class << self
      def chosen
        return unless CONFIG.login

        const_get(NAMES.fetch(CONFIG.login) do |other|
          raise ActiveRecord::ConfigurationError,
            "config.blockaid.login must be #{NAMES.keys.map(&:inspect).join(' or ')}, not #{other.inspect}"
        end)
      end

      def install
        return unless chosen

        chosen.install
        ActionMailer::MailDeliveryJob.prepend(Mail) if defined?(ActionMailer::Railtie)
      end

      # The login's parameters, and over them the application's own.
      def context(request)
        Context.normalize(chosen&.context(request)).merge(Context.normalize(CONFIG.context.call(request)))
      end

      # The context is asked for again at each write to the session, but one credential is checked only once.
      def user_of(request, credential)
        known = request.env["blockaid.users"] ||= {}
        known.fetch(credential) { known[credential] = yield }
      end
    end

    # A visitor asks for a reset link, but the job that mails it must load the account.
    module Mail
      def blockaid_context
        mailer, _action, _delivery, options = arguments
        account = options[:args].first if Logins.chosen.mailer?(mailer)
        account.is_a?(ActiveRecord::Base) ? {account: account.id} : super
      end
    end
  end
end
