# frozen_string_literal: true

Gem::Specification.new do |spec|
  spec.name = "blockaid-rails"
  spec.version = "0.1.0"
  spec.summary = "Tells the Blockaid proxy on whose behalf a Rails application's queries run"
  spec.authors = ["The Blockaid project"]
  spec.files = Dir.glob("lib/**/*.rb", base: __dir__)
  spec.required_ruby_version = ">= 3.0"

  spec.add_dependency "activerecord", ">= 6.1", "< 9"
  spec.add_dependency "railties", ">= 6.1", "< 9"
end
