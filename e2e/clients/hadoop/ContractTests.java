import java.util.ArrayList;
import java.util.List;
import org.junit.platform.engine.TestExecutionResult;
import org.junit.platform.engine.TestExecutionResult.Status;
import org.junit.platform.engine.discovery.DiscoverySelectors;
import org.junit.platform.launcher.TestExecutionListener;
import org.junit.platform.launcher.TestIdentifier;
import org.junit.platform.launcher.core.LauncherDiscoveryRequestBuilder;
import org.junit.platform.launcher.core.LauncherFactory;

/**
 * Runs Hadoop's file system contract tests. The argument is the URL of a bucket, whose objects the tests delete.
 *
 * <p>It prints a line for each test that does not pass, and then the counts. Stack traces go to standard error.
 */
public final class ContractTests implements TestExecutionListener {
  private int passed;
  private int failed;
  private int skipped;

  private ContractTests() {}

  public static void main(String[] arguments) {
    System.setProperty(Contract.BUCKET, arguments[0] + "/");
    List<Class<?>> suites = new ArrayList<>(Suites.FOR_BOTH_CLIENTS);
    if (Contract.isS3a()) {
      suites.addAll(Suites.FOR_S3A_ONLY);
    }
    LauncherDiscoveryRequestBuilder request = LauncherDiscoveryRequestBuilder.request();
    suites.forEach(suite -> request.selectors(DiscoverySelectors.selectClass(suite)));
    ContractTests counts = new ContractTests();
    LauncherFactory.create().execute(request.build(), counts);
    System.out.printf("%d passed, %d failed, %d skipped%n", counts.passed, counts.failed, counts.skipped);
    // The tests leave threads behind.
    System.exit(0);
  }

  @Override
  public void executionSkipped(TestIdentifier test, String reason) {
    skipped++;
    report("skipped", test, String.valueOf(reason));
  }

  @Override
  public void executionFinished(TestIdentifier test, TestExecutionResult result) {
    if (result.getStatus() == Status.SUCCESSFUL) {
      passed += test.isTest() ? 1 : 0;
      return;
    }
    Throwable cause = result.getThrowable().orElseThrow();
    if (result.getStatus() == Status.ABORTED) {
      executionSkipped(test, cause.getMessage());
    } else {
      failed++;
      report("failed", test, cause.toString());
      cause.printStackTrace();
    }
  }

  private static void report(String outcome, TestIdentifier test, String reason) {
    String name = test.getDisplayName().replace("()", "");
    System.out.println(outcome + " " + name + ": " + reason.strip().lines().findFirst().orElse(""));
  }
}
