# frozen_string_literal: true

require "application"

class JobsTest < BlockaidTest
  class ReadJob < ActiveJob::Base
    def perform(user) = [Blockaid.context, Note.of(user)]
  end

  class OwnerJob < ReadJob
    def blockaid_context = {my_uid: arguments.first}
  end

  def test_a_job_carries_its_request_but_not_scoped_parameters
    queued = as(1) { Blockaid.with(login: "bob") { enqueue(ReadJob, 1) } }
    assert_equal [{my_uid: 1}, "note of ann"], as(2) { ActiveJob::Base.execute(queued) }
    assert_refused { Note.of(1) }
  end

  def test_a_job_without_a_context_does_not_borrow_one
    queued = as(1) { enqueue(ReadJob, 1) }.except(Blockaid::Job::KEY)
    as(1) { assert_refused { ActiveJob::Base.execute(queued) } }
  end

  def test_a_job_may_name_its_own_context
    queued = as(1) { enqueue(OwnerJob, 2) }
    assert_equal [{my_uid: 2}, "note of bob"], ActiveJob::Base.execute(queued)
  end

  def test_a_job_performed_in_a_request_leaves_its_trace_alone
    as(1) do
      Note.where(user_id: 1).load
      ReadJob.perform_now(1)
      assert_equal "note of ann", Note.find(1).body
    end
  end

  private

  def enqueue(job, *arguments) = JSON.parse(JSON.generate(job.new(*arguments).serialize))
end
