# frozen_string_literal: true

# Made-up data. Each text that somebody must not see holds a word in capitals, for which the tests look.

ActiveJob::Base.queue_adapter = :test
Mailer.perform_deliveries = false
password = ENV.fetch("EXAMPLE_PASSWORD")

admin = User.find_by!(login: "admin")
admin.update!(password: password, must_change_passwd: false)
User.current = admin
Setting.app_title = "Lantern Works"
Setting.welcome_text = "Welcome to the Lantern Works tracker."
Setting.sys_api_key = "SYSTEMKEY"

people = %w[maya mark dana dave rita remy olga omar].to_h do |login|
  user = User.new(firstname: login.capitalize, lastname: "Example", mail: "#{login}@example.org", language: "en")
  user.login = login
  user.password = password
  user.save!
  user.pref.save!
  user.atom_key
  [login.to_sym, user]
end
admin.pref.save!
admin.atom_key
Group.create!(name: "Night shift", users: people.values_at(:dana, :dave))

manager, developer, reporter = %w[Manager Developer Reporter].map { |name| Role.find_by!(name: name) }
trackers = Tracker.sorted.to_a
severity = IssueCustomField.create!(
  name: "Severity", field_format: "list", possible_values: %w[Minor Major], is_for_all: true, is_filter: true,
  trackers: trackers
)

project = lambda do |identifier, name, description, members, **attributes|
  Project.create!(
    identifier: identifier, name: name, description: description, trackers: trackers,
    enabled_module_names: %w[issue_tracking time_tracking news wiki], **attributes
  ).tap do |made|
    members.each do |role, logins|
      logins.each { |login| Member.create!(project: made, principal: people.fetch(login), roles: [role]) }
    end
  end
end
team = {manager => %i[maya mark], developer => %i[dana dave], reporter => %i[rita remy]}
handbook = project.call("handbook", "Handbook", "How we make lanterns.", team.slice(manager), is_public: true)
beacon = project.call("beacon", "Beacon", "The next lantern.", team, is_public: false)
merger = project.call("merger", "Merger", "Talks with MOONLIGHT.", team.slice(manager), is_public: false)
lens = project.call("lens", "Lens", "Optics for Beacon.", team, is_public: false, parent_id: beacon.id)
lens.disable_module!(:news)
[handbook, beacon, merger, lens].each(&:reload)
milestone = Version.create!(project: beacon, name: "First light")
category = IssueCategory.create!(project: beacon, name: "Wiring")

issue = lambda do |home, author, subject, **attributes|
  User.current = people.fetch(author)
  Issue.create!(
    project: home, author: User.current, subject: subject, tracker: trackers[Issue.count % trackers.size],
    description: "Details of: #{subject}", custom_field_values: {severity.id => "Minor"}, **attributes
  )
end
note = lambda do |target, author, text, private_notes: false, **changes|
  User.current = people.fetch(author)
  target = Issue.find(target.id)
  target.init_journal(User.current, text).private_notes = private_notes
  target.update!(changes)
end

flicker = issue.call(beacon, :maya, "The lamp flickers in the cold", assigned_to: people[:dana],
                     fixed_version: milestone, category: category, estimated_hours: 6)
salaries = issue.call(beacon, :maya, "Review the SALARIES", is_private: true)
typo = issue.call(handbook, :olga, "A typo in the chapter on wicks")
offer = issue.call(merger, :mark, "Draft the TAKEOVER offer")
issue.call(beacon, :maya, "Order spare fuses")
issue.call(beacon, :maya, "Measure the current at minus ten", parent_issue_id: flicker.id, estimated_hours: 2)
issue.call(handbook, :maya, "Answer the COMPLAINT", is_private: true)
[beacon, lens, handbook].product((1..8).to_a) do |home, number|
  issue.call(home, %i[maya mark][number % 2], "#{home.name} task #{number}",
             assigned_to: home == handbook ? nil : people[%i[dana dave][number % 2]])
end

note.call(flicker, :dana, "It happens below five degrees.", status: IssueStatus.find_by!(name: "In Progress"))
note.call(flicker, :maya, "The supplier is BANKRUPT.", private_notes: true)
note.call(flicker, :rita, "I see it too.")
note.call(typo, :maya, "Thanks, it will be in the next print.")
note.call(typo, :mark, "The author is CARELESS.", private_notes: true)
note.call(offer, :maya, "Not above the agreed price.")
User.current = people[:maya]
[salaries, Issue.find_by!(subject: "Beacon task 1")].each do |other|
  IssueRelation.create!(issue_from: flicker.reload, issue_to: other.reload, relation_type: "relates")
end
Watcher.find_or_create_by!(watchable: flicker, user: people[:dave])
TimeEntry.create!(project: beacon, issue: flicker, user: people[:dana], author: people[:dana], hours: 1.5,
                  spent_on: Date.today, activity: TimeEntryActivity.first)

texts = {handbook => "Trim the wick first.", beacon => "Beacon runs on two cells.", merger => "The price is NINETY."}
texts.each do |home, text|
  page = WikiPage.new(wiki: home.wiki, title: "Wiki")
  content = WikiContent.new(page: page, text: "h1. #{home.name}\n\n#{text}", author: people[:maya])
  page.save_with_content(content) or raise ActiveRecord::RecordInvalid, page
  News.create!(project: home, author: people[:maya], title: "#{home.name} has started", description: text,
               created_on: home.id.days.ago) # with equal dates their order would be the server's choice
end
