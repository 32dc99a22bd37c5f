import java.util.List;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.contract.AbstractContractAppendTest;
import org.apache.hadoop.fs.contract.AbstractContractBulkDeleteTest;
import org.apache.hadoop.fs.contract.AbstractContractConcatTest;
import org.apache.hadoop.fs.contract.AbstractContractContentSummaryTest;
import org.apache.hadoop.fs.contract.AbstractContractCopyFromLocalTest;
import org.apache.hadoop.fs.contract.AbstractContractCreateTest;
import org.apache.hadoop.fs.contract.AbstractContractDeleteTest;
import org.apache.hadoop.fs.contract.AbstractContractEtagTest;
import org.apache.hadoop.fs.contract.AbstractContractGetFileStatusTest;
import org.apache.hadoop.fs.contract.AbstractContractMkdirTest;
import org.apache.hadoop.fs.contract.AbstractContractMultipartUploaderTest;
import org.apache.hadoop.fs.contract.AbstractContractOpenTest;
import org.apache.hadoop.fs.contract.AbstractContractRenameTest;
import org.apache.hadoop.fs.contract.AbstractContractRootDirectoryTest;
import org.apache.hadoop.fs.contract.AbstractContractSeekTest;
import org.apache.hadoop.fs.contract.AbstractContractSetTimesTest;
import org.apache.hadoop.fs.contract.AbstractContractUnbufferTest;
import org.apache.hadoop.fs.contract.AbstractContractVectoredReadTest;
import org.apache.hadoop.fs.contract.AbstractFSContract;

/** Hadoop's abstract contract tests, bound to our contract. No test is overridden. */
final class Suites {
  static final List<Class<?>> FOR_BOTH_CLIENTS = List.of(
      Append.class, BulkDelete.class, Concat.class, ContentSummary.class, CopyFromLocal.class, Create.class,
      Delete.class, GetFileStatus.class, Mkdir.class, Open.class, Rename.class, RootDirectory.class, Seek.class,
      SetTimes.class, Unbuffer.class, VectoredRead.class);
  /** Hadoop's WebHDFS client has no ETags, and its multipart uploader needs CONCAT, which the gateway refuses. */
  static final List<Class<?>> FOR_S3A_ONLY = List.of(Etag.class, MultipartUploader.class);

  private Suites() {}

  static final class Append extends AbstractContractAppendTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class BulkDelete extends AbstractContractBulkDeleteTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class Concat extends AbstractContractConcatTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class ContentSummary extends AbstractContractContentSummaryTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class CopyFromLocal extends AbstractContractCopyFromLocalTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class Create extends AbstractContractCreateTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class Delete extends AbstractContractDeleteTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class Etag extends AbstractContractEtagTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class GetFileStatus extends AbstractContractGetFileStatusTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class Mkdir extends AbstractContractMkdirTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class MultipartUploader extends AbstractContractMultipartUploaderTest {
    @Override protected int partSizeInBytes() { return 5 << 20; }
    @Override protected int getTestPayloadCount() { return 3; }
    @Override protected boolean finalizeConsumesUploadIdImmediately() { return false; }
    @Override protected boolean supportsConcurrentUploadsToSamePath() { return true; }
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class Open extends AbstractContractOpenTest {
    // S3A calls every file encrypted.
    @Override protected boolean areZeroByteFilesEncrypted() { return Contract.isS3a(); }
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class Rename extends AbstractContractRenameTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class RootDirectory extends AbstractContractRootDirectoryTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class Seek extends AbstractContractSeekTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class SetTimes extends AbstractContractSetTimesTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class Unbuffer extends AbstractContractUnbufferTest {
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }

  static final class VectoredRead extends AbstractContractVectoredReadTest {
    VectoredRead(String bufferType) { super(bufferType); }
    @Override protected AbstractFSContract createContract(Configuration conf) { return new Contract(conf); }
  }
}
