<?xml version="1.0" encoding="UTF-8"?>
<!-- All that Hadoop needs to reach the store. Hadoop replaces each ${env.NAME} with that variable's value. -->
<configuration>
  <!-- These are for s3a://BUCKET/PATH. The provider reads AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. -->
  <property><name>fs.s3a.endpoint</name><value>${env.AWS_ENDPOINT_URL}</value></property>
  <property><name>fs.s3a.endpoint.region</name><value>us-east-1</value></property>
  <property><name>fs.s3a.path.style.access</name><value>true</value></property>
  <property>
    <name>fs.s3a.aws.credentials.provider</name>
    <value>software.amazon.awssdk.auth.credentials.EnvironmentVariableCredentialsProvider</value>
  </property>

  <!-- These are for webhdfs://HOST:9879/BUCKET/PATH. WEBHDFS_URL is http://HOST:9879.
       `ozone fs token` prints the value for WEBHDFS_TOKEN. -->
  <property><name>dfs.webhdfs.oauth2.enabled</name><value>true</value></property>
  <property>
    <name>dfs.webhdfs.oauth2.access.token.provider</name>
    <value>org.apache.hadoop.hdfs.web.oauth2.ConfCredentialBasedAccessTokenProvider</value>
  </property>
  <property><name>dfs.webhdfs.oauth2.client.id</name><value>ozone</value></property>
  <property><name>dfs.webhdfs.oauth2.refresh.url</name><value>${env.WEBHDFS_URL}/oauth2/token</value></property>
  <property><name>dfs.webhdfs.oauth2.credential</name><value>${env.WEBHDFS_TOKEN}</value></property>
</configuration>
