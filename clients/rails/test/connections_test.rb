# frozen_string_literal: true

require "application"

class ConnectionsTest < BlockaidTest
  def test_the_trace_lasts_for_one_request
    as(1) do
      assert_refused { Note.find(1) }
      Note.where(user_id: 1).load
      assert_equal "note of ann", Note.find(1).body
    end
    as(1) { assert_refused { Note.find(1) } }
  end

  def test_requests_on_fibers_that_would_share_a_context_are_turned_away
    app = Blockaid::Middleware.new(->(_) { [200, {}, [Fiber.yield || Note.of(1)]] }, ->(request) { request.env[:context] })
    first, second = [1, 2].map { |user| Fiber.new { app.call(context: {my_uid: user}) } }
    first.resume
    assert_match "isolation_level", assert_raises(ActiveRecord::ConfigurationError) { second.resume }.message
    assert_equal ["note of ann"], Rails.application.executor.wrap { first.resume }.last
  end

  def test_a_request_keeps_its_connection_between_queries
    as(1) do
      Note.where(user_id: 1).load
      Thread.new { as(2) { Note.of(2) } }.join
      assert_equal "note of ann", Note.find(1).body
    end
  end

  def test_a_refusal_is_typed_and_spares_the_transaction
    as(1) do
      Note.transaction do
        Note.where(id: 1).update_all(body: "draft")
        error = assert_raises(Blockaid::Refused) { Note.of(2) }
        assert_includes error.message, "blockaid:"
        assert_equal "draft", Note.of(1)
        raise ActiveRecord::Rollback
      end
      assert_equal "note of ann", Note.of(1)
    end
  end

  def test_the_context_survives_a_reconnect
    as(1) do
      Note.where(user_id: 1).load
      Note.connection_pool.with_connection(&:reconnect!)
      assert_equal "ann", User.where(id: 1).pick(:login)
      Note.where(user_id: 1).load
      assert_equal "note of ann", Note.find(1).body
    end
  end

  def test_the_context_survives_a_lost_connection
    as(1) do
      thread = Note.connection_pool.with_connection { _1.select_value("SELECT CONNECTION_ID()") }
      Observer.connection_pool.with_connection { _1.execute("KILL #{thread}") }
      begin
        Note.of(1)
      rescue ActiveRecord::StatementInvalid, ActiveRecord::ConnectionNotEstablished => e
        refute_kind_of Blockaid::Refused, e
        Note.connection_pool.with_connection(&:verify!)
      end
      assert_equal "note of ann", Note.of(1)
    end
  end

  def test_a_scoped_parameter_ends_with_its_block_despite_the_query_cache
    secret = ->(login) { User.where(login: login).pick(:secret) }
    as(1) do
      assert_equal "secret of bob", Blockaid.with(login: "bob") { secret.call("bob") }
      assert_equal "odd secret", Blockaid.with(login: "o'd\\d é") { secret.call("o'd\\d é") }
      assert_refused { secret.call("bob") }
      assert_equal "note of ann", Note.of(1)
      Blockaid.with(my_uid: nil) { assert_refused { Note.of(1) } }
      assert_equal "note of ann", Blockaid.with(since: Time.now) { Note.uncached { Note.of(1) } }
    end
  end

  def test_an_undeclared_parameter_stops_every_statement_in_its_scope
    as(1) do
      Blockaid.with(unheard_of: 1) { 2.times { assert_raises(Blockaid::Refused) { Note.of(1) } } }
      assert_equal "note of ann", Note.of(1)
    end
  end

  def test_bad_names_and_values_never_reach_the_connection
    assert_raises(ArgumentError) { Blockaid.with("a = 1, @_B" => 1) { flunk } }
    assert_raises(ArgumentError) { Blockaid.with(my_uid: [1]) { flunk } }
  end

  def test_a_new_thread_has_no_context
    as(1) do
      Thread.new { Rails.application.executor.wrap { assert_refused { Note.of(1) } } }.join
    end
  end

  def test_the_raw_connection_does_not_keep_the_last_user
    as(1) { Note.of(1) }
    sql = "SELECT * FROM notes WHERE user_id = 1"
    error = assert_raises(StandardError) do
      as(2) { Note.connection_pool.with_connection { _1.raw_connection.query(sql) } }
    end
    assert_includes error.message, "blockaid:"
  end

  def test_each_database_gets_the_context
    settings = PROXIED.merge("prepared_statements" => PROXIED["adapter"] == "mysql2", "blockaid" => ["my_uid"])
    second = model(:Second, settings)
    as(1) do
      assert_equal ["note of ann"], Blockaid.with(unheard_of: 1) { second.where(user_id: 1).pluck(:body) }
      assert_refused { second.where(user_id: 2).load }
    end
  end

  def test_a_request_or_job_that_no_proxy_checks_raises
    job = Class.new(ActiveJob::Base) { def perform(notes) = notes.count }
    {WrongPort: DIRECT, Exempt: PROXIED.merge("username" => "migrator")}.each do |name, settings|
      notes = model(name, settings)
      [1, nil].each do |user|
        as(user) { 2.times { assert_match "require_proxy", assert_raises(Blockaid::Unprotected) { notes.count }.message } }
      end
      assert_raises(Blockaid::Unprotected) { job.perform_now(notes) }
      assert_raises(Blockaid::Unprotected) { Blockaid.with(login: nil) { job.perform_now(notes) } }
      assert_raises(Blockaid::Unprotected) { as(1) { Blockaid.check_cache_read("notes/1", notes) } }
      assert_equal [2, 2], [notes.count, Blockaid.with(login: "bob") { notes.count }]
    end
  end

  def test_an_exempt_account_migrates
    model(:Migrator, PROXIED.merge("username" => "migrator")).connection_pool.with_connection do |connection|
      connection.create_table(:drafts)
      assert connection.table_exists?(:drafts)
      connection.drop_table(:drafts)
    end
    # This waits until the proxy has read the schema again, which would otherwise cost a later test its trace.
    as(1) { assert_refused { Note.find_by_sql("SELECT * FROM drafts") } }
  end

  def test_with_the_check_off_a_request_costs_one_statement_and_changes_nothing
    Rails.application.config.blockaid.require_proxy = false
    direct = model(:Direct, DIRECT)
    direct.count
    log = general_log do
      as(1) { assert_equal [2, 2], [direct.count, direct.maximum(:id)] }
      as(2) { nil }
    end
    assert_equal ["SET @TRACE = NULL, @_MY_UID = 1, @ROUTE = 'application.rb'"], log.grep(/\ASET @/)
    assert_nil Blockaid.status(direct)
    assert_nil Blockaid.check_cache_read("anything", direct)
  ensure
    Rails.application.config.blockaid.require_proxy = true
  end

  def test_status_counts_refusals
    as(1) do
      before = Blockaid.status.fetch(:blocked)
      assert_refused { Note.of(2) }
      assert_equal before + 1, Blockaid.status.fetch(:blocked)
    end
  end

  def test_the_assertions_fail_when_they_should
    as(1) do
      assert_raises(Minitest::Assertion) { assert_refused { Note.of(1) } }
      assert_raises(Minitest::Assertion) { assert_not_refused { Note.of(2) rescue nil } }
      assert_equal "note of ann", assert_not_refused { Note.of(1) }
    end
  end

  if Rails::VERSION::MAJOR >= 7
    def test_an_asynchronous_query_sees_the_trace
      as(1) do
        Note.where(user_id: 1).load
        pending = Note.where(id: 1).load_async
        refute_predicate pending, :scheduled?
        assert_equal ["note of ann"], pending.map(&:body)
      end
    end

    def test_fibers_keep_their_own_context_under_fiber_isolation
      ActiveSupport::IsolatedExecutionState.isolation_level = :fiber
      fibers = [1, 2].map { |user| Fiber.new { as(user) { Fiber.yield; Note.of(user) } } }
      fibers.each(&:resume)
      assert_equal ["note of ann", "note of bob"], fibers.map(&:resume)
    ensure
      ActiveSupport::IsolatedExecutionState.isolation_level = :thread
    end
  end
end
