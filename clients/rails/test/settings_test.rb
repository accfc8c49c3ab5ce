# frozen_string_literal: true

SETTINGS = {secret_columns: %w[users.secret vaults.codes], refusal_status: 404}.freeze
require "application"

class Vault < ActiveRecord::Base
  belongs_to :user
  attribute :codes, :json
  alias_attribute :pins, :codes
end
User.has_many :vaults

class SettingsTest < BlockaidTest
  def test_a_refusal_can_be_a_404
    assert_refused { assert_equal 404, Browser.new.get("/show/1").first }
  end

  def test_no_way_of_loading_records_selects_a_secret
    as(nil) do
      assert_equal %w[bob bob], [User.find(2).login, User.find_by(login: "bob").reload.login]
      %i[preload eager_load includes].each do |way|
        assert_equal %w[ann bob], Vault.public_send(way, :user).references(:users).order(:id).map { _1.user.login }
        assert_equal ["second"], User.public_send(way, :vaults).find(2).vaults.map(&:name)
      end
      ["users.*", "`users`.*, 1 AS one", User.arel_table[Arel.star]].each do |star|
        assert_equal({"id" => 2, "login" => "bob"}, User.select(star).find(2).as_json.except("one"))
      end
      assert_equal 1, User.select("users.*, 1 AS one").find(2).one
      assert_equal 2, User.distinct.limit(2).count
    end
  end

  def test_a_secret_is_fetched_and_checked_when_it_is_read
    readers = [
      :codes, :pins, :codes_was, :codes_in_database, ->(v) { v[:codes] }, ->(v) { v.read_attribute(:pins) },
      ->(v) { v.try(:codes) }, ->(v) { v.freeze.codes }, ->(v) { v.dup.codes },
      ->(v) { JSON.parse(v.codes_before_type_cast) }
    ]
    readers.map(&:to_proc).each do |read|
      as(1) do
        mine, theirs = Vault.order(:id).to_a
        assert_equal [1, 2], read.call(mine)
        refute_predicate mine, :changed?
        assert_refused { read.call(theirs) }
      end
    end
  end

  def test_the_password_check_reads_it_within_its_scope
    as(nil) do
      assert_equal "secret of bob", Blockaid.with(login: "bob") { User.find_by(login: "bob").secret }
      assert_equal "secret of bob", Blockaid.with(login: "bob") { User.where(login: "bob").pick(:secret) }
    end
  end

  def test_saving_neither_fetches_nor_clobbers_a_secret
    stored = -> { Vault.where(user_id: 1).pick(:name, :codes) }
    as(1) do
      Vault.transaction do
        reads = general_log { Vault.find(1).update!(name: "renamed") }
        assert_empty reads.grep(/codes/)
        assert_equal ["renamed", [1, 2]], stored.call
        reads = general_log { Vault.find(1).update!(codes: [7]) }
        assert_empty reads.grep(/\ASELECT.*codes/)
        assert_equal ["renamed", [7]], stored.call
        Vault.find(1).tap { _1.codes << 8 }.save!
        vault = Vault.find(1).tap { _1.codes = nil }
        assert_equal [[7, 8], nil], [vault.codes_was, vault.codes]
        vault.save!
        assert_equal ["renamed", nil], stored.call
        raise ActiveRecord::Rollback
      end
    end
  end

  def test_a_wrong_name_is_an_error
    assert_raises(ActiveRecord::ConfigurationError) { Blockaid::SecretColumns.install(["secret"]) }
    Blockaid::SecretColumns.install(["notes.misspelt"])
    as(1) { assert_match "no column misspelt", assert_raises(ActiveRecord::ConfigurationError) { Note.first }.message }
  ensure
    Blockaid::SecretColumns.install(SETTINGS[:secret_columns])
  end
end
