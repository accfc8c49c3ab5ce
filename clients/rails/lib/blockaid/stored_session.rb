# frozen_string_literal: true

module Blockaid
  # For the model of activerecord-session_store, which writes by primary key, and after the request's context has
  # gone. This names the session, so that a grant can keep other code from writing to any.
  module StoredSession
    %i[save destroy].each do |method|
      define_method(method) { |**options| Blockaid.with(session_key: session_id) { super(**options) } }
    end
  end
end
