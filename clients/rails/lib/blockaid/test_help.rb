# frozen_string_literal: true

# Require this from test/test_helper.rb, and run the suite through `blockaid serve --mode test`.

require "blockaid/guarded_test"

ActiveSupport.on_load(:active_support_test_case) { include Blockaid::GuardedTest }
ActiveSupport.on_load(:action_controller_test_case) { require "blockaid/controller_tests" }
