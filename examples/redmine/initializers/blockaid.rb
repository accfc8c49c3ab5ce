# frozen_string_literal: true

# The session cookie is signed, so its user id can be trusted.
Rails.application.config.blockaid.context = ->(request) { {my_uid: request.session[:user_id]} }
Rails.application.config.blockaid.check_cache = true
Rails.application.config.blockaid.secret_columns =
  %w[users.hashed_password users.salt users.twofa_totp_key users.twofa_totp_last_used_at]
Rails.application.config.blockaid.require_proxy = ENV["EXAMPLE_DIRECT"] != "1" # off only to compare

Rails.application.config.to_prepare do
  # The password check, and nothing else, may read the named account's hash and the LDAP settings.
  User.singleton_class.prepend(Module.new do
    def try_to_login!(login, *)
      Blockaid.with(authenticating: true, login: find_by_login(login.to_s.strip)&.login) { super }
    end
  end)

  # Who gets a mail depends on the members' preferences and the watchers' addresses.
  Issue.prepend(Module.new do
    def notified_users = Blockaid.with(notifying: id) { super }
    def notified_watchers = Blockaid.with(notifying: id) { super }
  end)

  # A mail is written as its recipient, so it cannot tell them what they may not read.
  ActionMailer::MailDeliveryJob.prepend(Module.new do
    def blockaid_context = {my_uid: arguments.last[:args].first.id, sender: super[:my_uid]}
  end)
end
