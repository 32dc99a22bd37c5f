import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.IOException;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.CommonPathCapabilities;
import org.apache.hadoop.fs.ContentSummary;
import org.apache.hadoop.fs.FSDataOutputStream;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.FsShell;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.io.LongWritable;
import org.apache.hadoop.io.NullWritable;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.mapreduce.InputSplit;
import org.apache.hadoop.mapreduce.Job;
import org.apache.hadoop.mapreduce.OutputCommitter;
import org.apache.hadoop.mapreduce.RecordReader;
import org.apache.hadoop.mapreduce.RecordWriter;
import org.apache.hadoop.mapreduce.TaskAttemptContext;
import org.apache.hadoop.mapreduce.TaskAttemptID;
import org.apache.hadoop.mapreduce.TaskType;
import org.apache.hadoop.mapreduce.lib.input.TextInputFormat;
import org.apache.hadoop.mapreduce.lib.output.FileOutputCommitter;
import org.apache.hadoop.mapreduce.lib.output.TextOutputFormat;
import org.apache.hadoop.mapreduce.task.TaskAttemptContextImpl;
import org.apache.hadoop.util.ToolRunner;

/**
 * Uses a folder through Hadoop's shell and its job committer. The argument is the folder's URL.
 *
 * <p>It stores the local folder `tree`, reads it into `back`, and leaves only the files of `table/day=1`.
 */
public final class WithHadoop {
  private final Configuration settings = new Configuration();
  private final Path root;
  private final FileSystem fs;

  private WithHadoop(Path root) throws IOException {
    this.root = root;
    this.fs = root.getFileSystem(settings);
  }

  public static void main(String[] arguments) throws Exception {
    WithHadoop program = new WithHadoop(new Path(arguments[0]));
    program.useTheShell();
    program.commitAJob();
    program.fs.close();
  }

  private void useTheShell() throws Exception {
    shell("-mkdir", "-p", root + "/hollow");
    shell("-put", "tree", root + "/tree");
    shell("-mv", root + "/tree", root + "/moved");
    shell("-ls", "-R", root.toString());
    expect(List.of("hollow", "moved"), names(root));
    shell("-get", root + "/moved", "back");

    ContentSummary summary = fs.getContentSummary(new Path(root, "moved"));
    expect(FileSystem.getLocal(settings).getContentSummary(new Path("tree")).getLength(), summary.getLength());
    expect(List.of(3L, 2L), List.of(summary.getFileCount(), summary.getDirectoryCount()));

    shell("-rm", "-r", root + "/moved");
    shell("-rmdir", root + "/hollow");
    expect(List.of(), names(root));
  }

  /** Writes a job's output as MapReduce and Spark do, and then publishes it by renaming its directory. */
  private void commitAJob() throws Exception {
    Path staging = new Path(root, "staging");
    Job job = Job.getInstance(settings);
    // Version 1 commits each task by renaming its directory.
    job.getConfiguration().setInt(FileOutputCommitter.FILEOUTPUTCOMMITTER_ALGORITHM_VERSION, 1);
    TextOutputFormat.setOutputPath(job, staging);
    OutputCommitter committer = new FileOutputCommitter(staging, job);
    committer.setupJob(job);
    committer.abortTask(write(attempt(job, 0, 0), "abandoned"));
    committer.commitTask(write(attempt(job, 0, 1), "one"));
    committer.commitTask(write(attempt(job, 1, 0), "two"));
    expect(List.of("_temporary"), names(staging));
    committer.commitJob(job);

    Path partition = new Path(root, "table/day=1");
    expect(true, fs.mkdirs(partition.getParent()));
    expect(true, fs.rename(staging, partition));
    expect(List.of("table"), names(root));
    expect(List.of("_SUCCESS", "part-r-00000", "part-r-00001"), names(partition));
    expect(List.of("one", "two"), readAsAJob(partition));

    if (fs.hasPathCapability(partition, CommonPathCapabilities.FS_APPEND)) {
      try (FSDataOutputStream file = fs.append(new Path(partition, "part-r-00001"))) {
        file.write("zero\n".getBytes(UTF_8));
      }
      expect(List.of("one", "two", "zero"), readAsAJob(partition));
    }
  }

  private static TaskAttemptContext attempt(Job job, int task, int attempt) {
    TaskAttemptID id = new TaskAttemptID("test", 1, TaskType.REDUCE, task, attempt);
    return new TaskAttemptContextImpl(job.getConfiguration(), id);
  }

  private static TaskAttemptContext write(TaskAttemptContext attempt, String line) throws Exception {
    RecordWriter<NullWritable, Text> writer = new TextOutputFormat<NullWritable, Text>().getRecordWriter(attempt);
    writer.write(NullWritable.get(), new Text(line));
    writer.close(attempt);
    return attempt;
  }

  /** Returns the sorted lines of a directory's files. Planning the splits asks for the files' block locations. */
  private List<String> readAsAJob(Path directory) throws Exception {
    Job job = Job.getInstance(settings);
    TextInputFormat.addInputPath(job, directory);
    TextInputFormat format = new TextInputFormat();
    TaskAttemptContext attempt = attempt(job, 0, 0);
    List<String> lines = new ArrayList<>();
    for (InputSplit split : format.getSplits(job)) {
      try (RecordReader<LongWritable, Text> reader = format.createRecordReader(split, attempt)) {
        reader.initialize(split, attempt);
        while (reader.nextKeyValue()) {
          lines.add(reader.getCurrentValue().toString());
        }
      }
    }
    return lines.stream().sorted().toList();
  }

  private List<String> names(Path directory) throws IOException {
    return Arrays.stream(fs.listStatus(directory)).map(status -> status.getPath().getName()).sorted().toList();
  }

  private void shell(String... arguments) throws Exception {
    System.err.println("hadoop fs " + String.join(" ", arguments));
    expect(0, ToolRunner.run(settings, new FsShell(), arguments));
  }

  private static <T> void expect(T expected, T found) {
    if (!expected.equals(found)) {
      throw new AssertionError("expected " + expected + ", but found " + found);
    }
  }
}
