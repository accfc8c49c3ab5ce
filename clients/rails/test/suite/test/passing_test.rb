# frozen_string_literal: true

require "test_helper"

class PassingIntegrationTest < ActionDispatch::IntegrationTest
  test "the test's own statements pass before, between and after requests" do
    assert_equal 2, Note.count
    get "/login/1"
    assert_equal "note of ann", response.body
    notes(:second).update!(user_id: 1)
    assert_difference("Note.count") { get "/write/1" }
    assert_equal 3, Blockaid.with(my_uid: 2) { Note.where(user_id: 1).count }
  end

  test "an expected refusal" do
    get "/login/1"
    assert_refused { get "/swallow/2" }
    assert_refused { get "/write/2" }
    assert_refused { perform_enqueued_jobs { get "/enqueue/2" } }
    assert_equal 2, Note.count
  end

  test "the query cache does not carry the test's reads into a visitor's request" do
    Note.cache do
      assert_equal "note of bob", Note.of("2")
      assert_refused { get "/swallow/2" }
    end
  end

  test "an error page is enforced" do
    assert_refused { get "/nowhere" }
  end

  test "a job is enforced" do
    assert_refused { NotesJob.perform_now(1) }
    assert_equal "note of ann", Blockaid.request("by hand", my_uid: 1) { NotesJob.perform_now(1) }
  end
end

class PassingControllerTest < ActionController::TestCase
  tests NotesController

  test "the session gives the context" do
    get :show, params: {user: 1}, session: {user_id: 1}
    assert_equal ["note of ann", "note of bob"], [response.body, Note.of(2)]
    assert_refused { get :show, params: {user: 2} }
  end

  test "logging in takes effect within the request" do
    get :login, params: {user: 2}
    assert_equal "note of bob", response.body
  end

  test "the query cache does not carry the test's reads into a request" do
    Note.cache do
      assert_equal "note of bob", Note.of("2")
      assert_refused { get :show, params: {user: 2} }
    end
  end

  test "a streamed body is enforced" do
    assert_refused { get :stream, params: {user: 2} }
  end
end
