# frozen_string_literal: true

builtin_groups = Hash.new { |known, logged| known[logged] = (logged ? Group.non_member : Group.anonymous).id }
context_of = ->(user) { {my_uid: user.id, builtin_role: user.logged? ? 1 : 2, builtin_group: builtin_groups[user.logged?]} }

# Until Redmine has found its user, by the session, a feed's key or an API key, the signed session cookie names one.
Rails.application.config.blockaid.context = lambda do |request|
  RequestStore.store[:current_user]&.then(&context_of) || {my_uid: request.session[:user_id]}
end
Rails.application.config.blockaid.check_cache = true
Rails.application.config.blockaid.secret_columns =
  %w[users.hashed_password users.salt users.twofa_totp_key users.twofa_totp_last_used_at user_preferences.others
     repositories.url repositories.root_url repositories.login repositories.password repositories.extra_info]
Rails.application.config.blockaid.require_proxy = ENV["EXAMPLE_DIRECT"] != "1" # off only to compare

Rails.application.config.to_prepare do
  User.singleton_class.prepend(Module.new do
    def current=(user)
      super(user || anonymous).tap { Blockaid.refresh }
    end

    # Only a password check may read the LDAP settings, and a hash: that of the account which is checked.
    def try_to_login!(login, *)
      Blockaid.with(authenticating: true) { Blockaid.with(login: find_by_login(login.to_s.strip)&.login) { super } }
    end
  end)
  User.prepend(Module.new { def check_password?(*) = Blockaid.with(authenticating: true, login: login) { super } })

  # Attachments with the same content share a file, whoever may see them.
  Attachment.prepend(Module.new do
    private def reuse_existing_file_if_possible = Blockaid.with(digest: digest) { super }
    def delete_from_disk = Blockaid.with(disk_file: disk_filename) { super }
  end)

  # The tree of projects is in order of name, a new one is set up before its founder is a member, and closing one
  # closes those below it.
  Project.prepend(Module.new do
    def add_default_member(*) = Blockaid.with(founding: identifier) { super }
    def close = Blockaid.with(closing: id) { super }
    def reopen = Blockaid.with(closing: id) { super }

    private

    def create_or_update(**) = new_record? ? Blockaid.with(founding: identifier) { super } : super
    def add_to_nested_set(*) = Blockaid.with(arranging: true) { super }
    def move_in_nested_set = Blockaid.with(arranging: true) { super }
  end)

  # An issue's dates and priority follow from its subtasks, and its time moves with it, hidden or not.
  Issue.prepend(Module.new do
    private def recalculate_attributes_for(id) = Blockaid.with(deriving: id) { super }
    private def after_project_change = Blockaid.with(moving: id) { super }
  end)

  # A new assignee or privacy may hide an issue from its editor, before the rest of the edit is stored and announced.
  Issue.prepend(Module.new do
    def while_handing_over(&block) = @handing_over ? Blockaid.with(handing_over: id, &block) : yield

    private def create_or_update(**)
      @handing_over = persisted? && (assigned_to_id_changed? || is_private_changed?)
      while_handing_over { super }
    end
  end)
  Journal.prepend(Module.new { private def send_notification = journalized.while_handing_over { super } })

  # Who gets a mail depends on other people's preferences and addresses.
  Mailer.singleton_class.prepend(Module.new do
    Mailer.methods(false).grep(/\Adeliver_(?!mail)/).each do |name|
      define_method(name) { |*arguments| Blockaid.with(notifying: true) { super(*arguments) } }
    end
  end)

  # A mail is written as its recipient, so it cannot tell them what they may not read.
  ActionMailer::MailDeliveryJob.prepend(Module.new do
    define_method(:blockaid_context) do
      recipient, subject = arguments.last[:args]
      context_of.call(recipient).merge(sender: subject.try(:author_id) || subject.try(:user_id) || super()[:my_uid])
    end
  end)
end
