# frozen_string_literal: true

require_relative "../config/environment"
require "rails/test_help"
require "blockaid/test_help"

class ActiveSupport::TestCase
  parallelize workers: 1 # PARALLEL_WORKERS overrides this
  fixtures :all
end
