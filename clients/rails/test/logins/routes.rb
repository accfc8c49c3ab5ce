# frozen_string_literal: true

Rails.application.routes.draw do
  get "/people/:id", to: "people#show"
  get "/people/:id/:column", to: "people#secret"
  put "/people/:id/:column", to: "people#update"
  root to: ->(_env) { [200, {}, ["home"]] }
  instance_exec(&ROUTES)
end
