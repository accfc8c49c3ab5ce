# frozen_string_literal: true

# Rails 6.1 has no authentication generator. This stand-in has the names that the gem relies on, and the same queries.

SETTINGS = {login: :authentication, secret_columns: ENV.fetch("TEST_SECRET_COLUMNS").split}.freeze
require_relative "site"

ResetTokens = Struct.new(:verifier) do
  def issue(user) = verifier.generate([user.id, user.password_digest.last(8)])

  def resolve_token(token)
    id, proof = verifier.verified(token)
    user = id && yield(id)
    user if user && user.password_digest.end_with?(proof)
  end
end

class Session < ActiveRecord::Base; end

class User < ActiveRecord::Base
  has_secure_password
  has_many :sessions

  def self.token_definitions = {password_reset: ResetTokens.new(Rails.application.message_verifier("reset"))}

  def self.authenticate_by(given) = find_by(email_address: given[:email_address])&.authenticate(given[:password])
end

module Authentication
  private

  def start_new_session_for(user) = cookies.signed[:session_id] = user.sessions.create!.id

  def terminate_session
    Session.find_by(id: cookies.signed[:session_id]).destroy
    cookies.delete(:session_id)
  end
end

class SessionsController < ApplicationController
  include Authentication

  def create
    user = User.authenticate_by(params.permit(:email_address, :password)) or return head(:unauthorized)
    start_new_session_for(user)
    render plain: User.find(user.id).name
  end

  def destroy
    terminate_session
    render json: Blockaid.context
  end
end

class PasswordsMailer < ActionMailer::Base
  def reset(user) = mail(to: user.email_address, body: "token #{User.token_definitions[:password_reset].issue(user)}")
end

class PasswordsController < ApplicationController
  before_action :set_user_by_token, only: :update

  def create
    User.find_by(email_address: params[:email_address])&.then { PasswordsMailer.reset(_1).deliver_later }
    head :ok
  end

  def update
    @user.update!(params.permit(:password))
    @user.sessions.destroy_all
    head :ok
  end

  private

  def set_user_by_token
    @user = User.token_definitions[:password_reset].resolve_token(params[:token]) { User.find(_1) } or head(:gone)
  end
end

ROUTES = -> { resource :session, :password }
start_site

class AuthenticationTest < ActionDispatch::IntegrationTest
  setup do
    @ann, @bob = %w[ann bob].map { User.create!(name: _1, email_address: "#{_1}@example.com", password: "#{_1} secret") }
  end

  test "logging in and out" do
    [[@ann.email_address, "guess"], ["nobody@example.com", "guess"]].each { assert_equal 401, log_in(*_1) }
    assert_shut_out @ann
    log_in @ann.email_address, "ann secret"
    assert_equal "ann", response.body
    assert_logged_in @ann
    assert_shut_out @bob
    delete "/session"
    assert_equal ["{}", 0], [response.body, Session.count]
    assert_shut_out @ann
  end

  test "the digest is out of reach of visitors and of its owner" do
    assert_out_of_reach @ann, "password_digest"
    log_in @ann.email_address, "ann secret"
    assert_out_of_reach @ann, "password_digest"
  end

  test "resetting a password ends the sessions" do
    log_in @bob.email_address, "bob secret"
    visitor = open_session
    ["nobody@example.com", @bob.email_address].each { visitor.post "/password", params: {email_address: _1} }
    token = mailed(/token (\S+)/)
    assert_equal [410, 200, 410], ["forged", token, token].map { visitor.put "/password", params: {token: _1, password: "new"} }
    assert @bob.reload.authenticate("new")
    assert_shut_out @bob
  end

  private

  def log_in(address, password) = post("/session", params: {email_address: address, password: password})
end
