# frozen_string_literal: true

module Blockaid
  # Leaves the columns in `config.blockaid.secret_columns` out of the queries that load records, and fetches one when
  # it is read. Active Record saves only the attributes that a record has, so saving leaves the others alone.
  module SecretColumns
    NONE = [].freeze

    class << self
      # Without secrets nothing is changed, since these modules are on the path of every attribute that is read.
      def install(names)
        @by_table = Array(names).map { |name| parse(name) }.group_by(&:first).transform_values { _1.map(&:last) }
        return if @by_table.empty?

        ActiveSupport.on_load(:active_record) do
          prepend Record
          ActiveRecord::Relation.prepend(Relation)
          ActiveRecord::Associations::JoinDependency::JoinAssociation.superclass.prepend(JoinPart)
        end
      end

      def of(model) = @by_table.fetch(model.table_name, NONE)

      def others_of(model)
        unknown = of(model) - model.column_names - model.ignored_columns
        if unknown.any? && Scope.current # outside a request, the migration that adds it may be yet to run
          raise ActiveRecord::ConfigurationError,
            "config.blockaid.secret_columns: the table #{model.table_name} has no column #{unknown.first}"
        end

        model.column_names - of(model)
      end

      private

      def parse(name)
        table, _, column = name.to_s.rpartition(".")
        return [table, column] unless table.empty? || column.empty?

        raise ActiveRecord::ConfigurationError,
          "config.blockaid.secret_columns: write #{name.inspect} as table.column, such as \"users.password_digest\""
      end
    end

    # Plain queries, `preload`, and `select("users.*")`.
    module Relation
      private

      def build_select(arel)
        return super if SecretColumns.of(klass).empty?

        columns = SecretColumns.others_of(klass).map { |name| table[name] }
        return arel.project(*columns) if select_values.empty?

        super
        arel.projections = arel.projections.flat_map { |projection| blockaid_expand_star(projection, columns) }
      end

      def blockaid_expand_star(projection, columns)
        return columns if projection == table[Arel.star]

        found = projection.is_a?(String) && /\A\s*`?#{Regexp.escape(table.name)}`?\.\*\s*(?:\z|,(.+))/m.match(projection)
        found ? [*columns, *(Arel.sql(found[1]) if found[1])] : [projection]
      end
    end

    # Each table of an eager join.
    module JoinPart
      def column_names = SecretColumns.others_of(base_klass)
    end

    module Record
      %i[read_attribute _read_attribute read_attribute_before_type_cast].each do |reader|
        define_method(reader) do |name, &block|
          fetch_blockaid_secret(name)
          super(name, &block)
        end
      end

      # Active Record denies having a reader for a column that it has not loaded, and `try` would then give nil.
      def respond_to?(name, include_private = false)
        super || (SecretColumns.of(self.class).include?(name.to_s) && self.class.method_defined?(name))
      end

      # A copy is saved as a new row, which would otherwise get the columns' defaults.
      def dup
        SecretColumns.of(self.class).each { |name| fetch_blockaid_secret(name) }
        super
      end

      # These ask for the stored value, which is fetched even if a new one has been assigned.
      %i[attribute_was attribute_in_database].each do |reader|
        define_method(reader) do |name|
          fetch_blockaid_secret(name, even_if_assigned: true)
          super(name)
        end
      end

      private

      def attribute_before_type_cast(name)
        fetch_blockaid_secret(name)
        super
      end

      def fetch_blockaid_secret(name, even_if_assigned: false)
        secrets = SecretColumns.of(self.class)
        return if secrets.empty?

        name = self.class.attribute_aliases[name.to_s] || name.to_s
        return unless secrets.include?(name) && !new_record?

        attribute = @attributes[name]
        return if attribute.initialized? && !(even_if_assigned && blockaid_never_fetched?(attribute))

        keys = Array(self.class.primary_key)
        return unless keys.any? && keys.all? { |key| has_attribute?(key) } # else it is missing, as after `select`

        stored = attribute.with_value_from_database(stored_blockaid_secret(name, keys))
        fetched = attribute.initialized? ? stored.with_value_from_user(attribute.value) : stored
        if frozen?
          @attributes = @attributes.dup.tap { _1[name] = fetched }.freeze
        else
          @attributes[name] = fetched
        end
      end

      def blockaid_never_fetched?(attribute)
        attribute.original_value.equal?(ActiveModel::Attribute.uninitialized(nil, nil).original_value)
      end

      # As the database has it, so that a serialized or encrypted column is decoded once.
      def stored_blockaid_secret(name, keys)
        model = self.class.base_class
        query = model.unscoped.where(keys.to_h { |key| [key, attribute_in_database(key)] }).select(name)
        row = model.connection_pool.with_connection { _1.select_rows(query.arel, "#{model} Secret") }.first
        row or raise ActiveRecord::RecordNotFound, "Couldn't fetch #{model}##{name}: the row is gone"
        row.first
      end
    end
  end
end
