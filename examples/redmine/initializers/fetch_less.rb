# frozen_string_literal: true

# Probes let Redmine load a record and check it afterwards. What remains are the pages that load hidden records and
# then leave them out. No page changes.
Rails.application.config.to_prepare do
  # Where the proxy refuses a load, Redmine's own check would have denied access next.
  ApplicationController.rescue_from(Blockaid::Refused) { deny_access }

  Project.prepend(Module.new { def news = User.current.allowed_to?(:view_news, self) ? super : super.none })

  IssueRelation.prepend(Module.new do
    def other_issue(issue)
      super if Issue.visible.exists?(issue_from_id == issue.id ? issue_to_id : issue_from_id)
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
