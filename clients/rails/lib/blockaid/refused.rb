# frozen_string_literal: true

module Blockaid
  # The proxy did not let a statement through. The connection and its transaction are still usable.
  class Refused < ActiveRecord::StatementInvalid
    EVENT = "refused.blockaid"
  end
end
