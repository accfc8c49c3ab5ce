# frozen_string_literal: true

require_relative "application"

Rails.application.initialize!

class Note < ActiveRecord::Base
  def self.of(user_id) = where(user_id: user_id).pluck(:body).join
end

class NotesJob < ActiveJob::Base
  def perform(user_id) = Note.of(user_id)
end

class NotesController < ActionController::Base
  def show = render(plain: Note.of(params[:user]))

  def login
    session[:user_id] = Integer(params[:user])
    show
  end

  def write = render(plain: Note.create!(user_id: params[:user], body: "!").body)

  def enqueue
    NotesJob.perform_later(params[:user])
    head :ok
  end

  def stream
    user = params[:user]
    self.response_body = Enumerator.new { |out| out << Note.of(user) }
  end

  def missing = render(plain: Note.count)

  def swallow
    show
  rescue StandardError
    render plain: "nothing"
  end
end
