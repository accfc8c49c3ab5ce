# frozen_string_literal: true

# Access-check mistakes for the proxy to catch. Each is off unless EXAMPLE_BUGS names it.
bugs = {
  # An issue that is not among the visible ones is looked up by its id alone.
  "private_issue" => lambda do
    IssuesController.define_method(:find_issue) do
      @issue = Issue.visible.find_by(id: params[:id]) || Issue.find(params[:id])
      @project = @issue.project
    end
  end,
  # The history forgets that notes can be private.
  "private_notes" => lambda do
    Issue.prepend(Module.new do
      def visible_journals_with_index(*) = journals.each.with_index(1) { |journal, number| journal.indice = number }
    end)
  end,
  # The home page's news skips the `visible` scope.
  "unscoped_news" => lambda do
    News.define_singleton_method(:latest) { |*| order(:id).to_a }
  end,
  # The wiki trusts whoever knows the project's name.
  "open_wiki" => lambda do
    WikiController.define_method(:authorize) { true }
    WikiController.define_method(:find_wiki) do
      @project = Project.find_by!(identifier: params[:project_id])
      @wiki = @project.wiki
    end
  end,
  # A leftover debugging aid puts password hashes into the links to other users.
  "password_hash" => lambda do
    User.prepend(Module.new do
      def css_classes = self == User.current ? super : "#{super} hash-#{hashed_password}"
    end)
  end,
  # A download skips the check of what the file is attached to.
  "any_attachment" => lambda do
    AttachmentsController.define_method(:read_authorize) { true }
  end,
  # The list of users, with their e-mail addresses, is not kept to administrators.
  "open_user_list" => lambda do
    UsersController.define_method(:require_admin) { require_login }
    User.prepend(Module.new { def mail = email_address&.address })
  end,
  # Whoever can read a note can rewrite it.
  "edit_any_note" => lambda do
    JournalsController.define_method(:authorize) { true }
    Journal.prepend(Module.new { def editable_by?(*) = true })
  end,
  # The form for a note takes the issue's author too.
  "claim_issue" => lambda do
    Issue.safe_attributes "author_id"
  end,
  # The category form takes a project, and checks the user's rights only in the old one.
  "move_category" => lambda do
    IssueCategory.safe_attributes "project_id"
  end,
  # The form for one's own account takes the administrator's flag.
  "self_promotion" => lambda do
    User.safe_attributes "admin"
  end
}

Rails.application.config.after_initialize do
  ENV.fetch("EXAMPLE_BUGS", "").split(",").each { |name| bugs.fetch(name).call }
end
