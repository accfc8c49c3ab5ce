# frozen_string_literal: true

Rails.application.routes.draw do
  %w[show login write enqueue stream swallow].each { |action| get "/#{action}/:user", to: "notes##{action}" }
end
