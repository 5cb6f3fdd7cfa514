# frozen_string_literal: true

# Fills and works Sidekiq queues. Jobs do not end while the key `hold` exists.

require "sidekiq"

# A job that can be told to fail, and is then retried in 200 seconds or a little more.
class Task
  include Sidekiq::Worker
  sidekiq_retry_in { 200 }

  def perform(outcome)
    raise "told to fail" if outcome == "fail"

    sleep 0.05 while Sidekiq.redis { |redis| redis.exists?("hold") }
    Sidekiq.redis { |redis| redis.sadd("done", [jid]) }
  end
end

def add(count, delay = "0", queue = "default", outcome = "succeed")
  jobs = { "class" => Task, "queue" => queue, "args" => [[outcome]] * count.to_i }
  jobs["at"] = Time.now.to_f + delay.to_i unless delay == "0"
  Sidekiq::Client.push_bulk(jobs)
end

if $PROGRAM_NAME != __FILE__
  Sidekiq.options[:poll_interval_average] = 1
elsif ARGV.shift == "add"
  add(*ARGV)
else
  exec "sidekiq", "--require", __FILE__, "--concurrency", "2", "--timeout", "1", *ARGV
end
