# frozen_string_literal: true

ActiveRecord::Schema.define(version: 1) do
  create_table :notes, force: :cascade do |t|
    t.integer :user_id, null: false
    t.string :body, null: false
  end
end
