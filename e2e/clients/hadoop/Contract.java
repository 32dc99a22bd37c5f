import java.io.IOException;
import java.util.List;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.contract.AbstractFSContract;
import org.apache.hadoop.fs.contract.ContractOptions;

/** Tells the contract tests where the file system is and how it behaves. They skip the features that it lacks. */
final class Contract extends AbstractFSContract implements ContractOptions {
  /** The system property that holds the bucket's URL. */
  static final String BUCKET = "contract.bucket";

  private static final List<String> OF_BOTH = List.of(
      IS_CASE_SENSITIVE, CREATE_VISIBILITY_DELAYED, SUPPORTS_STRICT_EXCEPTIONS, SUPPORTS_GETFILESTATUS, SUPPORTS_SEEK,
      REJECTS_SEEK_PAST_EOF, SUPPORTS_SEEK_ON_CLOSED_FILE);
  /** With those above, these are the options that Hadoop declares for S3A on AWS. */
  private static final List<String> OF_S3A = List.of(
      IS_BLOBSTORE, TEST_ROOT_TESTS_ENABLED, SUPPORTS_UNBUFFER, RENAME_CREATES_DEST_DIRS,
      RENAME_REMOVE_DEST_IF_EMPTY_DIR, CREATE_FILE_UNDER_FILE_ALLOWED, VECTOR_IO_EARLY_EOF_CHECK);
  /** The tests of the root are off, because WebHDFS's root holds buckets and not files. */
  private static final List<String> OF_WEBHDFS = List.of(
      SUPPORTS_APPEND, SUPPORTS_ATOMIC_RENAME, SUPPORTS_ATOMIC_DIRECTORY_DELETE, SUPPORTS_AVAILABLE_ON_CLOSED_FILE,
      RENAME_RETURNS_FALSE_IF_DEST_EXISTS, RENAME_RETURNS_FALSE_IF_SOURCE_MISSING);

  Contract(Configuration conf) {
    super(conf);
    for (List<String> options : List.of(OF_BOTH, isS3a() ? OF_S3A : OF_WEBHDFS)) {
      options.forEach(option -> conf.setBoolean(FS_CONTRACT_KEY + option, true));
    }
  }

  static boolean isS3a() {
    return bucket().toUri().getScheme().equals("s3a");
  }

  private static Path bucket() {
    return new Path(System.getProperty(BUCKET));
  }

  @Override
  public FileSystem getTestFileSystem() throws IOException {
    return bucket().getFileSystem(getConf());
  }

  @Override
  public String getScheme() {
    return bucket().toUri().getScheme();
  }

  @Override
  public Path getTestPath() {
    return new Path(bucket(), "test");
  }
}
