# frozen_string_literal: true

require "application"
require "timeout"

class RequestsTest < BlockaidTest
  def test_a_user_reads_their_own_rows_and_no_others
    ann = Browser.new(1)
    assert_equal [200, "note of ann"], ann.get("/show/1")
    assert_refused { assert_equal 403, ann.get("/show/2").first }
  end

  def test_a_visitor_does_not_inherit_the_last_user
    Browser.new(1).get("/show/1")
    assert_equal 403, Browser.new.get("/show/1").first
  end

  def test_logging_in_takes_effect_within_the_request
    assert_equal [200, "note of bob"], Browser.new.get("/login/2")
  end

  def test_logging_out_takes_effect_despite_the_query_cache
    assert_equal 403, Browser.new(1).get("/switch/1").first
  end

  def test_changing_user_takes_effect_within_the_request
    assert_equal [200, "note of bob"], Browser.new(1).get("/switch/2?to=2")
    assert_equal 403, Browser.new(1).get("/switch/1?to=2").first
  end

  def test_an_exception_leaves_no_context_behind
    assert_equal 500, Browser.new(1).get("/crash/1").first
    assert_refused { Note.of(1) }
  end

  def test_a_streamed_body_keeps_its_context_even_between_other_requests
    status, body = Browser.new(1).start("/stream/1")
    assert_equal 200, status
    assert_refused { Note.uncached { Note.of(1) } }
    assert_equal ["note of ann"] * 2, body.to_enum(:each).to_a
  ensure
    body&.close
  end

  def test_a_live_action_keeps_its_context
    assert_equal [200, "note of ann"], Browser.new(1).get("/live/1")
  end

  def test_live_actions_give_their_connections_back
    pool = ActiveRecord::Base.connection_pool
    pool.release_connection
    assert_equal [200, "note of ann"], Browser.new(1).get("/live/1")
    Timeout.timeout(20) { sleep 0.01 while pool.connections.any?(&:in_use?) }
  end

  def test_more_threads_than_connections_never_mix_users
    ActiveRecord::Base.connection_pool.release_connection
    threads = ([1, 2] * 3).map do |user|
      Thread.new do
        browser = Browser.new(user)
        Array.new(10) { [browser.get("/show/#{user}").first, browser.get("/show/#{3 - user}").first] }
      end
    end
    assert_equal [[200, 403]], threads.flat_map(&:value).uniq
  end

  def test_a_context_function_that_raises_drops_the_old_user
    answers = [{my_uid: 1}]
    Blockaid::Scope.new(Blockaid::Unit.new("test") { answers.pop or raise IOError }).enter do
      Blockaid.refresh
      assert_equal "note of ann", Note.of(1)
      assert_raises(IOError) { Blockaid.refresh }
      assert_refused { Note.of(1) }
    end
  end
end
