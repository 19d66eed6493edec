package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/cli/flagtype"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/jobs"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

// managerPatience is how long a command that follows a job waits for a manager to come back.
const managerPatience = time.Minute

func jobsCommand() *cobra.Command {
	var limit int32
	var wait bool
	c := newCommand(&cobra.Command{
		Use: "jobs [JOB]", Short: "List the deployments, copies and removals, or show one", Args: arguments(0, 1),
	}, func(ctx context.Context, a *call, args []string) error {
		if wait && len(args) == 0 {
			return errors.New("--wait needs a job")
		}
		if err := a.connect(); err != nil {
			return err
		}
		if len(args) == 0 {
			return a.listJobs(ctx, limit)
		}
		found, err := a.manager.GetJob(ctx, &managev1.GetJobRequest{JobId: args[0]})
		if err != nil {
			return err
		}
		return a.follow(ctx, found.GetJob(), wait)
	})
	c.Flags().Int32Var(&limit, "limit", 100, "list at most this many, up to 1000")
	c.Flags().BoolVar(&wait, "wait", false, "wait for the job's end, and fail if it does")
	flagtype.NotFromEnv(c.Flags(), "limit", "wait")
	return c
}

func (a *call) listJobs(ctx context.Context, limit int32) error {
	list, err := a.manager.ListJobs(ctx, &managev1.ListJobsRequest{Limit: limit})
	if err != nil {
		return err
	}
	return a.print(list, func(w io.Writer) {
		if len(list.GetJobs()) == 0 {
			fmt.Fprintln(w, "There are no jobs.")
			return
		}
		fmt.Fprintln(w, "JOB\tASSET\tTASK\tCREATED\tSTATE\tPROGRESS\tPROBLEM")
		for _, job := range list.GetJobs() {
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", job.GetJobId(), asset.KeyOf(job.GetTask().GetKey()), describeTask(job.GetTask()),
				job.GetCreatedAt().AsTime().Format(time.RFC3339), jobs.StateName(job.GetState()), progressOf(job), job.GetProblem())
		}
		if list.GetMore() {
			fmt.Fprintln(w, "There are more; raise --limit.")
		}
	})
}

// follow prints a job, at its end if wait is set. It then fails if the job did.
func (a *call) follow(ctx context.Context, job *commonv1.Job, wait bool) (err error) {
	if id := job.GetJobId(); wait {
		if job, err = jobs.Await(ctx, job, a.watcher(ctx, job)); err != nil {
			return fmt.Errorf("%w; the job goes on, and spancast jobs %s shows it", err, id)
		}
	}
	err = a.print(&managev1.GetJobResponse{Job: job}, func(w io.Writer) {
		fmt.Fprintf(w, "Job\t%s\nAsset\t%s\nTask\t%s\n", job.GetJobId(), asset.KeyOf(job.GetTask().GetKey()), describeTask(job.GetTask()))
		fmt.Fprintf(w, "Cause\t%s\nState\t%s\n", job.GetCause(), jobs.StateName(job.GetState()))
		if job.GetTotalBytes() > 0 {
			fmt.Fprintf(w, "Progress\t%s\n", progressOf(job))
		}
		for _, target := range job.GetTargets() {
			fmt.Fprintf(w, "Copy\t%s in %s, %s\n", target.GetCdf().GetId(), target.GetCdf().GetCluster(), size(target.GetTransferredBytes()))
		}
		if job.GetProblem() != "" && !wait {
			fmt.Fprintf(w, "Problem\t%s\n", job.GetProblem())
		}
	})
	if wait && err == nil {
		err = jobs.Failure(job)
	}
	return err
}

// watcher returns a function that asks for the job, and says what has changed on standard error.
func (a *call) watcher(ctx context.Context, last *commonv1.Job) func() (*commonv1.Job, error) {
	heard, terminal := time.Now(), Terminal(a.stderr)
	return func() (*commonv1.Job, error) {
		found, err := a.manager.GetJob(ctx, &managev1.GetJobRequest{JobId: last.GetJobId()})
		if err != nil {
			if fault.Of(err) == fault.UnknownJob || time.Since(heard) > managerPatience {
				return last, err
			}
			return last, nil
		}
		job := found.GetJob()
		if job.GetProblem() != last.GetProblem() && job.GetProblem() != "" && !jobs.Ended(job) {
			fmt.Fprintf(a.stderr, "warning: the job %s is still trying: %s\n", job.GetJobId(), job.GetProblem())
		}
		if terminal != nil && job.GetTransferredBytes() != last.GetTransferredBytes() {
			fmt.Fprintf(terminal, "%s\x1b[K\r", progressOf(job))
		}
		heard, last = time.Now(), job
		return job, nil
	}
}

func describeTask(t *commonv1.Task) string {
	text, places := strings.ReplaceAll(jobs.KindName(t.GetKind()), "_", " "), strings.Join(t.GetClusters(), ", ")
	switch t.GetKind() {
	case commonv1.TaskKind_TASK_KIND_DEPLOY, commonv1.TaskKind_TASK_KIND_COPY:
		if t.GetFromCluster() != "" {
			text += " from " + t.GetFromCluster()
		}
		if text += " to " + cmp.Or(places, "all clusters"); t.GetPush() {
			text += " by push"
		}
	case commonv1.TaskKind_TASK_KIND_REMOVE_FROM_CDF:
		text += " " + strings.Join(t.GetNodes(), ", ")
	case commonv1.TaskKind_TASK_KIND_REMOVE_FROM_CLUSTER:
		text += " " + places
	default:
	}
	if t.GetCache() {
		text += " (cache)"
	}
	return text
}

func progressOf(job *commonv1.Job) string {
	if job.GetTotalBytes() == 0 {
		return "-"
	}
	return fmt.Sprintf("%d%% of %s", 100*job.GetTransferredBytes()/job.GetTotalBytes(), size(job.GetTotalBytes()))
}
