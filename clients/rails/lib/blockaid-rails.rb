# frozen_string_literal: true

require "blockaid"
require "blockaid/railtie"
