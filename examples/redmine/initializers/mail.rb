# frozen_string_literal: true

# Mail goes into files, before the request that causes it ends.
if ENV["EXAMPLE_MAIL"]
  Rails.application.config.after_initialize do
    ActiveJob::Base.queue_adapter = :inline
    ActionMailer::Base.perform_deliveries = true
    ActionMailer::Base.delivery_method = :file
    ActionMailer::Base.file_settings = {location: ENV["EXAMPLE_MAIL"]}
  end
end
