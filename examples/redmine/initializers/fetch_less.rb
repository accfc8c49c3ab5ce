# frozen_string_literal: true

# Where Redmine fetches first and checks later, these changes fetch only what the user may see. No page changes.
module FetchLess
  SECRETS = %w[hashed_password salt twofa_totp_key twofa_totp_last_used_at].freeze

  # Users are loaded without their secrets ...
  module Relations
    private

    def build_select(arel)
      return super unless klass <= Principal && select_values.empty?

      arel.project(*(klass.column_names - SECRETS).map { |name| table[name] })
    end
  end

  # ... which are read when somebody asks for one.
  module Users
    SECRETS.each do |name|
      define_method(name) do
        @attributes.write_from_database(name, User.where(id: id).pick(name)) unless has_attribute?(name)
        super()
      end
    end
  end

  module Controllers
    # Redmine's filters say "public, or one of mine" without saying which. The proxy has to know.
    def user_setup
      super
      Project.where(is_public: true).ids
    end

    # Here and below, ask whether the record is visible before loading it. Redmine's own checks still follow.
    def find_issue
      hidden = !Issue.visible.find_by(id: params[:id]) && Issue.exists?(params[:id])
      hidden ? deny_access : super
    end
  end

  ArchivedProject = Class.new(StandardError)

  module ProjectFinders
    def find(key, *)
      return super if !key.is_a?(String) || User.current.admin?

      named = where((key.match?(/\A\d*\z/) ? :id : :identifier) => key)
      id = named.visible.pick(:id) and return super(id)
      raise ArchivedProject if named.exists?(status: Project::STATUS_ARCHIVED)

      raise named.exists? ? ::Unauthorized : ActiveRecord::RecordNotFound
    end
  end

  module Projects
    def news = User.current.allowed_to?(:view_news, self) ? super : super.none

    # An eager join would select the users' secrets.
    def principals_by_role
      pairs = memberships.active.preload(:principal, :roles).flat_map { |m| m.roles.to_a.product([m.principal]) }
      pairs.group_by(&:first).transform_values { |group| group.map(&:last) }
    end
  end

  module Issues
    # Hidden notes keep their numbers, and nobody's e-mail address is loaded ahead of need.
    def visible_journals_with_index(user = User.current)
      numbers = journals.reorder(:created_on, :id).ids
      readable = journals.preload(:details, :user).reorder(:created_on, :id)
      unless user.allowed_to?(:view_private_notes, project)
        readable = readable.where("private_notes = FALSE#{" OR user_id = #{user.id}" if user.logged?}")
      end
      readable.select { |journal| journal.notes? || journal.visible_details(user).any? }
              .each { |journal| journal.indice = numbers.index(journal.id) + 1 }
    end
  end

  module IssueRelations
    def other_issue(issue)
      super if Issue.visible.find_by(id: issue_from_id == issue.id ? issue_to_id : issue_from_id)
    end
  end
end

Rails.application.config.to_prepare do
  ActiveRecord::Relation.prepend(FetchLess::Relations)
  User.prepend(FetchLess::Users)
  Project.prepend(FetchLess::Projects)
  Project.singleton_class.prepend(FetchLess::ProjectFinders)
  ApplicationController.prepend(FetchLess::Controllers)
  ApplicationController.rescue_from(FetchLess::ArchivedProject) do
    render_403(message: :notice_not_authorized_archived_project)
  end
  Issue.prepend(FetchLess::Issues)
  IssueRelation.prepend(FetchLess::IssueRelations)

  # A mail job loads its subject as the recipient would.
  GlobalID::Locator.use(Rails.application.config.global_id.app) do |gid, *|
    model = gid.model_class
    next model.find(gid.model_id) unless [Issue, Journal].include?(model)

    Project.where(is_public: true).ids
    recipient = User.find(Blockaid.context.fetch(:my_uid))
    notes = Journal.visible(recipient).where(id: gid.model_id, journalized_type: "Issue")
    issue_id = model == Issue ? gid.model_id : notes.pick(:journalized_id)
    Issue.visible(recipient).find(issue_id)
    (model == Issue ? Issue : notes).find(gid.model_id)
  end
end
