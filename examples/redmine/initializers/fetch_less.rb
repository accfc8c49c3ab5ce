# frozen_string_literal: true

# Probes let Redmine load a record and check it afterwards. What remains are the pages that load hidden records and
# then leave them out. No page changes.
Rails.application.config.to_prepare do
  # Where the proxy refuses a load, Redmine's own check would have denied access next.
  ApplicationController.rescue_from(Blockaid::Refused) { deny_access }

  # The same test, spelt as the policy spells it: an IN list cannot repeat a view's server condition.
  Project.singleton_class.prepend(Module.new do
    def allowed_to_condition(*) = super.sub(/WHERE user_id IN \((\d+),(\d+)\)/, 'WHERE user_id = \1 OR user_id = \2')
  end)

  # Feeds load an author's address, and then ask whether it is hidden.
  User.prepend(Module.new do
    def mail
      return super if new_record? || Blockaid.context.empty? || Blockaid.context[:notifying]

      super if self == User.current || User.current.admin? || !pref.hide_mail
    end

    # Reading another user's preferences would store the defaults.
    def pref = self == User.current ? super : preference || build_preference
  end)

  # A shared version may be of a hidden project, of which only the name is shown.
  Version.belongs_to :project, -> { select(*%i[id name identifier status is_public parent_id lft rgt default_version_id]) }

  Project.prepend(Module.new do
    def news = User.current.allowed_to?(:view_news, self) ? super : super.none
    def attachments = attachments_visible? ? super : super.none
  end)

  # A blank issue, which nobody may see, stands in for a hidden one.
  IssueRelation.prepend(Module.new do
    def other_issue(issue)
      other = issue_from_id == issue.id ? issue_to_id : issue_from_id
      Issue.visible.exists?(other) ? super : Issue.new(id: other)
    end
  end)

  # Hidden notes keep their numbers, and nobody's e-mail address is loaded ahead of need.
  Issue.prepend(Module.new do
    def visible_journals_with_index(user = User.current)
      readable = journals.preload(:details, :user).reorder(:created_on, :id)
      numbers = readable.ids
      unless user.allowed_to?(:view_private_notes, project)
        readable = readable.where("private_notes = FALSE#{" OR user_id = #{user.id}" if user.logged?}")
      end
      readable.select { |journal| journal.notes? || journal.visible_details(user).any? }
              .each { |journal| journal.indice = numbers.index(journal.id) + 1 }
    end
  end)
end
