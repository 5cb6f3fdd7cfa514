"""sqs_client.py ENDPOINT QUEUE READY TAKEN DELAYED: fill a queue, and print its URL."""

import sys

import botocore.config
import botocore.session

endpoint, name = sys.argv[1:3]
ready, taken, delayed = map(int, sys.argv[3:])
sqs = botocore.session.get_session().create_client(
    "sqs",
    region_name="us-east-1",
    endpoint_url=endpoint,
    aws_access_key_id="test",
    aws_secret_access_key="test",
    config=botocore.config.Config(proxies={}),
)
url = sqs.create_queue(QueueName=name)["QueueUrl"]
delays = [0] * (ready + taken) + [900] * delayed
entries = [
    {"Id": str(n), "MessageBody": "task", "DelaySeconds": delay} for n, delay in enumerate(delays)
]
for start in range(0, len(entries), 10):
    sqs.send_message_batch(QueueUrl=url, Entries=entries[start : start + 10])
for _ in range(taken):
    assert sqs.receive_message(QueueUrl=url, VisibilityTimeout=900)["Messages"]
print(url)
