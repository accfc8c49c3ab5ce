# frozen_string_literal: true

module Blockaid
  # Extends a cache store so that it asks the proxy before each read: `store.extend(Blockaid::Cache)`.
  #
  # A miss is checked like a hit, so that a refusal does not depend on what happens to be cached.
  module Cache
    %i[read fetch exist? increment decrement].each do |method|
      define_method(method) do |name, *rest, &block|
        check_with_blockaid([name])
        super(name, *rest, &block)
      end
      ruby2_keywords method
    end

    %i[read_multi fetch_multi].each do |method|
      define_method(method) do |*names, &block|
        check_with_blockaid(names.dup.tap(&:extract_options!))
        super(*names, &block)
      end
      ruby2_keywords method
    end

    private

    def check_with_blockaid(names)
      names.each { |name| Blockaid.check_cache_read(expanded_key(name)) }
    end
  end
end
