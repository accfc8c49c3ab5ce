# frozen_string_literal: true

SETTINGS = {login: :devise, secret_columns: ENV.fetch("TEST_SECRET_COLUMNS").split}.freeze
require_relative "site"
require "devise"

Devise.setup do |config|
  require "devise/orm/active_record"
  config.mailer_sender = "site@example.com"
  config.stretches = 1
  config.maximum_attempts = 3
end

class User < ActiveRecord::Base
  devise :database_authenticatable, :recoverable, :rememberable, :trackable, :lockable, :validatable
end

ROUTES = -> { devise_for :users }
start_site

class DeviseTest < ActionDispatch::IntegrationTest
  setup do
    @ann, @bob = %w[ann bob].map { |name| User.create!(name: name, email: "#{name}@example.com", password: "#{name} secret") }
  end

  test "logging in and out" do
    get "/users/sign_in"
    assert_response :success
    assert_shut_out @ann
    log_in " Ann@example.com", "ann secret"
    assert_logged_in @ann
    assert_equal 1, @ann.reload.sign_in_count
    assert_shut_out @bob
    delete "/users/sign_out"
    assert_shut_out @ann
  end

  test "credentials are out of reach" do
    %w[encrypted_password reset_password_token unlock_token].each { |column| assert_out_of_reach @ann, column }
    log_in @ann.email, "ann secret"
    %w[reset_password_token unlock_token].each { |column| assert_out_of_reach @ann, column }
    assert_out_of_reach @bob, "encrypted_password"
    # Devise has read her own hash to check the session, so that much is known to the request.
    assert_refused { put "/people/#{@ann.id}/encrypted_password" }
  end

  test "wrong passwords lock the account" do
    log_in "nobody@example.com", "guess"
    assert_includes response.body, "Log in"
    3.times { log_in @ann.email, "guess" }
    assert_predicate @ann.reload, :access_locked?
    assert_shut_out @ann
    get "/users/unlock", params: {unlock_token: mailed(/unlock_token=([\w-]+)/)}
    log_in @ann.email, "ann secret"
    assert_logged_in @ann
  end

  test "remember me" do
    log_in @ann.email, "ann secret", remember_me: "1"
    cookies.delete(Rails.application.config.session_options[:key])
    get "/users/sign_in" # asks Devise for the user
    assert_logged_in @ann
    delete "/users/sign_out"
    assert_shut_out @ann
  end

  test "a session ends with a change of password" do
    log_in @ann.email, "ann secret"
    @ann.update!(password: "another secret")
    assert_shut_out @ann
  end

  test "resetting a password" do
    post "/users/password", params: {user: {email: "nobody@example.com"}}
    assert_includes response.body, "not found"
    post "/users/password", params: {user: {email: "BOB@example.com"}}
    token = mailed(/reset_password_token=([\w-]+)/)
    ["", "wrong"].each { |guess| reset_password guess }
    assert @bob.reload.valid_password?("bob secret")
    reset_password token
    assert @bob.reload.valid_password?("new secret")
    assert_logged_in @bob
  end

  test "a mail that is delivered later" do
    Blockaid.request { Devise.mailer.reset_password_instructions(@bob, "abc").deliver_later }
    assert_equal "abc", mailed(/reset_password_token=(\w+)/)
  end

  private

  def log_in(email, password, **more) = post("/users/sign_in", params: {user: {email: email, password: password, **more}})

  def reset_password(token)
    put "/users/password", params: {user: {reset_password_token: token, password: "new secret"}}
  end
end
