# frozen_string_literal: true

require "application"

class CacheTest < BlockaidTest
  def setup
    Rails.cache.clear
    Rails.cache.write("notes/1", "cached for ann")
  end

  def test_the_owner_reads_in_every_way
    as(1) do
      assert_equal "cached for ann", Rails.cache.read([:notes, 1])
      assert_equal "cached for ann", Rails.cache.fetch("notes/1", expires_in: 60) { flunk }
      assert_equal({"notes/1" => "cached for ann"}, Rails.cache.read_multi("notes/1", "notes/1/absent"))
      assert_equal({"notes/1/new" => 7}, Rails.cache.fetch_multi("notes/1/new", expires_in: 60) { 7 })
      assert_equal 1, Rails.cache.increment("notes/1/count")
      assert Rails.cache.exist?("notes/1")
    end
  end

  def test_another_user_reads_in_no_way
    as(2) do
      %i[read fetch exist? increment decrement read_multi fetch_multi].each do |method|
        assert_refused { Rails.cache.public_send(method, "notes/1") { flunk } }
      end
      assert_refused { Rails.cache.read_multi("notes/2", "notes/1") }
    end
  end

  def test_a_key_that_the_policy_does_not_know_is_refused
    as(1) { assert_refused { Rails.cache.read("unheard/of") } }
  end

  def test_a_database_that_is_left_alone_cannot_check
    assert_raises(ActiveRecord::ConfigurationError) { Blockaid.check_cache_read("notes/1", Observer) }
  end

  def test_a_key_may_hold_anything
    key = "notes/1/'\"\\; -- /* é\n\0"
    Rails.cache.write(key, "found")
    assert_equal "found", as(1) { Rails.cache.read(key) }
    as(2) { assert_refused { Rails.cache.read(key) } }
  end
end
