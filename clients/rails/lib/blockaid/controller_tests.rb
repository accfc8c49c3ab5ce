# frozen_string_literal: true

module Blockaid
  # ActionController::TestCase skips the middleware and has a session of its own. This makes its calls requests too.
  module ControllerTests
    def dispatch(name, request, response)
      unless request.is_a?(ActionController::TestRequest)
        # Error pages and Warden's failures are served ahead of the middleware. In production they have no context.
        return Scope.current ? super : Blockaid.request(Middleware::UNROUTED) { super }
      end

      Middleware.serve(request, Logins.method(:context)) do
        # A streamed body would otherwise be made when the test reads it, outside the request.
        super.tap { response.body if response_body.is_a?(Enumerator) }
      end
    end

    ActionController::Metal.prepend(self)
    ActionController::TestSession.prepend(Middleware::SessionWrites)
  end
end
