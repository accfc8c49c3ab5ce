# frozen_string_literal: true

# Made-up data. Each text that somebody must not see holds a word in capitals, for which the tests look.

ActiveJob::Base.queue_adapter = :test
Mailer.perform_deliveries = false
# Each record gets a second of its own. With equal times, a page's order would be the server's choice.
clock = 14.hours.ago.localtime # in the past in every time zone
ActiveRecord::Base.define_singleton_method(:current_time_from_proper_timezone) { clock += 1 }
password = ENV.fetch("EXAMPLE_PASSWORD")

admin = User.find_by!(login: "admin")
admin.update!(password: password, must_change_passwd: false)
User.current = admin
Setting.app_title = "Lantern Works"
Setting.welcome_text = "Welcome to the Lantern Works tracker."
Setting.sys_api_key = "SYSTEMKEY"
Setting.issue_group_assignment = "1"
Setting.notified_events = Redmine::Notifiable.all.map(&:name)

people = %w[maya mark dana dave rita remy olga omar ada carl].to_h do |login|
  user = User.new(firstname: login.capitalize, lastname: "Example", mail: "#{login}@example.org", language: "en")
  user.admin = login == "ada"
  user.login = login
  user.password = password
  user.save!
  user.pref.save!
  user.atom_key
  [login.to_sym, user]
end
admin.pref.save!
admin.atom_key
people[:mark].pref.update!(hide_mail: false)
Group.create!(name: "Night shift", users: people.values_at(:dana, :dave))

manager, developer, reporter = %w[Manager Developer Reporter].map { |name| Role.find_by!(name: name) }
trackers = Tracker.sorted.to_a
severity = IssueCustomField.create!(
  name: "Severity", field_format: "list", possible_values: %w[Minor Major], is_for_all: true, is_filter: true,
  searchable: true, trackers: trackers
)

project = lambda do |identifier, name, description, members, **attributes|
  Project.create!(
    identifier: identifier, name: name, description: description, trackers: trackers,
    enabled_module_names: Redmine::AccessControl.available_project_modules - [:repository], **attributes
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

# Every attachment is the one file that installation.py writes.
attach = lambda do |container, name|
  Attachment.create!(container: container, author: people[:maya], filename: name, disk_filename: "example.txt",
                     filesize: 14, content_type: "text/plain", digest: "0" * 64)
end
spend = lambda do |target, login, hours, comments|
  TimeEntry.create!(project: target.project, issue: target, user: people[login], author: people[login], hours: hours,
                    comments: comments, spent_on: Date.today, activity: TimeEntryActivity.first)
end
attach.call(flicker, "readings.txt")
attach.call(salaries, "PAYROLL.txt")
attach.call(typo, "page-12.txt")
spend.call(flicker, :dana, 1.5, "In the cold room")
spend.call(typo, :maya, 0.5, "Proofreading")
spend.call(offer, :mark, 4, "With the LAWYERS")

fill = lambda do |home, text|
  page = WikiPage.new(wiki: home.wiki, title: "Wiki")
  page.save_with_content(WikiContent.new(page: page, text: "h1. #{home.name}", author: people[:mark]))
  page.content.update!(text: "h1. #{home.name}\n\n#{text}", author: people[:maya], comments: "Fill it in")
  child = WikiPage.new(wiki: home.wiki, title: "Glossary", parent: page)
  child.save_with_content(WikiContent.new(page: child, text: "Back to [[Wiki]]. See ##{typo.id}.", author: people[:maya]))
  news = News.create!(project: home, author: people[:maya], title: "#{home.name} has started", description: text,
                      created_on: home.id.days.ago)
  news.comments.create!(author: people[:mark], content: "Good to hear. #{text}")
  board = Board.create!(project: home, name: "#{home.name} talk", description: "Questions and answers")
  topic = Message.create!(board: board, author: people[:maya], subject: "Where do we start?", content: text)
  Message.create!(board: board, parent: topic, author: people[:mark], subject: "RE: Where do we start?", content: "Here.")
  document = Document.create!(project: home, category: DocumentCategory.first, title: "#{home.name} plan", description: text)
  [home, page, news, topic, document].each { attach.call(_1, "#{home.identifier}-#{_1.model_name.element}.txt") }
end
fill.call(handbook, "Trim the wick first.")
fill.call(beacon, "Beacon runs on two cells.")
fill.call(merger, "The price is NINETY.")
attach.call(milestone, "firmware.txt")
Version.create!(project: handbook, name: "Second print")
Version.create!(project: merger, name: "SIGNING")
IssueCategory.create!(project: merger, name: "DILIGENCE")

# The rarer rules: rights through a group, a role that sees only its own work, a public project that gives visitors
# less than usual, and projects that are closed or archived.
contractor = Role.create!(name: "Contractor", issues_visibility: "own", time_entries_visibility: "own",
                          permissions: %i[view_issues add_issue_notes view_time_entries log_time])
guest = Role.create!(name: "Guest", permissions: %i[view_news])
depot = project.call("depot", "Depot", "Spare parts.", team.slice(manager), is_public: false)
agency = Group.create!(name: "Agency", users: [people[:carl]])
Member.create!(project: depot, principal: agency, roles: [contractor])
issue.call(depot, :maya, "Count the wicks", assigned_to: agency)
spend.call(issue.call(depot, :maya, "Find the THIEF"), :maya, 2, "On WATCH")
shop = project.call("shop", "Shop", "Lanterns for sale.", team.slice(manager), is_public: true)
Member.create!(project: shop, principal: Group.anonymous, roles: [guest])
issue.call(shop, :maya, "Plan the DISCOUNT")
candle = project.call("candle", "Candle", "Our first product.", team, is_public: false)
issue.call(candle, :maya, "Sell the last candles")
candle.close
torch = project.call("torch", "Torch", "It was a FAILURE.", team, is_public: true)
issue.call(torch, :maya, "Handle the RECALL")
torch.reload.archive

IssueQuery.create!(name: "Open work", user: admin, visibility: Query::VISIBILITY_PUBLIC)
IssueQuery.create!(name: "For developers", user: people[:maya], project: beacon, roles: [developer],
                   visibility: Query::VISIBILITY_ROLES)
IssueQuery.create!(name: "LAYOFFS", user: people[:maya], project: beacon, visibility: Query::VISIBILITY_PRIVATE)
