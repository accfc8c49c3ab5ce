# frozen_string_literal: true

require "test_helper"

# Only the refusals make these fail.

class FailingIntegrationTest < ActionDispatch::IntegrationTest
  test "swallowed" do
    get "/swallow/2"
    assert_response :success
  end

  test "swallowed before an expected one" do
    get "/swallow/2"
    assert_refused { get "/swallow/2" }
  end

  test "on another thread" do
    assert Thread.new { Rails.application.executor.wrap { NotesJob.perform_now(2) rescue true } }.value
  end
end

class FailingControllerTest < ActionController::TestCase
  tests NotesController

  test "swallowed" do
    get :swallow, params: {user: 2}
    assert_response :success
  end
end
