# frozen_string_literal: true

module Blockaid
  # What the proxy has been told over one network connection, and the statements that bring it up to date.
  class Link
    UNKNOWN = Object.new.freeze
    private_constant :UNKNOWN

    # True once the server itself has answered one of the proxy's own statements.
    attr_accessor :unchecked

    # `names` limits the parameters to those that this database's policy declares.
    def initialize(client, names)
      @client = client
      @session = session_of(client)
      @names = names
      @trace = nil
      @route = nil
      @context = Context::EMPTY
    end

    def to?(client)
      @client.equal?(client) && @session == session_of(client)
    end

    def follow(scope)
      trace = scope&.unit&.trace
      route = scope&.unit&.route
      context = scope ? scope.context : Context::EMPTY
      context = context.slice(*@names) if @names
      return if trace.equal?(@trace) && route == @route && context == @context

      same = trace.equal?(@trace)
      statements = same ? changes_to(context) : [["@TRACE = NULL", *assignments(context)]]
      statements.first << "@ROUTE = '#{@client.escape(route)}'" if route && !(same && route == @route)
      @trace = UNKNOWN # in case we are refused or interrupted half-way
      verb = scope&.unit&.needs_proxy? ? "SET BLOCKAID" : "SET" # to a server, the first is a syntax error
      statements.each { |parts| @client.query("#{verb} #{parts.join(', ')}") }
      @context = context
      @route = route
      @trace = trace
    end

    private

    # With `reconnect: true`, mysql2 replaces its connection and keeps the client.
    def session_of(client)
      client.thread_id if client.respond_to?(:thread_id)
    end

    # The proxy refuses to overwrite a value, so one that changes is withdrawn first.
    def changes_to(context)
      withdrawn = @context.reject { |name, value| context[name] == value }.transform_values { nil }
      added = context.reject { |name, value| @context[name] == value }
      steps = withdrawn.keys.intersection(added.keys).empty? ? [withdrawn.merge(added)] : [withdrawn, added]
      steps.map { |parameters| assignments(parameters) }
    end

    def assignments(parameters) = Context.assignments(parameters, @client)
  end
end
